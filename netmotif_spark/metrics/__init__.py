"""How events become each user's metrics. It is array code, and never imports Spark."""
