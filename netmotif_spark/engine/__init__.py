"""Sessions, files, progress and stored intermediates. No other package knows which engine is running."""
