"""What every layer may use: the errors, and the cache folder."""
