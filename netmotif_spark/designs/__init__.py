"""The designs, a file or folder each. `interface.py` says what one must know."""
