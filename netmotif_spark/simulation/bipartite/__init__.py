"""Simulated experiments that randomize units and measure their audience."""
