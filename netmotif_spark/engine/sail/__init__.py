"""Sail, a Spark Connect server that runs in this process and needs no Java."""
