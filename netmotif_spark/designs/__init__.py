"""The designs, a file each. `interface.py` says what one must know."""
