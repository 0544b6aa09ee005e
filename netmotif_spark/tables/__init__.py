"""The Delta tables: their schemas, where they live and how a run is published."""
