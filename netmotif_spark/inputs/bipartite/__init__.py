"""The inputs of a bipartite experiment: its ties, its two sides, and the blocks that join them."""
