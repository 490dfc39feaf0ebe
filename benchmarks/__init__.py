"""Benchmarks, run from a checkout as `python -m benchmarks.<name>`. docs/performance.md describes them."""
