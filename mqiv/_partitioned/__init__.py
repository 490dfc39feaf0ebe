"""Partitions as a source of blocks: reading them, learning on a sample, and passes over them."""
