"""The statistics, as array code over blocks of egos. Nothing here imports Spark."""
