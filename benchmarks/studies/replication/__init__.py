"""The studies of benchmarks/grids/replication.md."""
