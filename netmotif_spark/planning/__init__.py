"""Before launch: graph clusters, and the comparison of designs."""
