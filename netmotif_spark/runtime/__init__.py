"""What a run needs around it: Spark, storage and progress."""
