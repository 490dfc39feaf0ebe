"""Benchmarks, run from a checkout. Imports go from `render` to `studies` to `rivals` to `kit`, and never back.

`python -m benchmarks.studies.<name>` stores a summary in results/, and `python -m benchmarks.render` rewrites the
manual's tables from those summaries.
"""
