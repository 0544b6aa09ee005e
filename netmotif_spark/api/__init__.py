"""The Python call and what it returns."""
