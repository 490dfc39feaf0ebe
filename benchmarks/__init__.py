"""Benchmarks, run from a checkout. Imports go from `render` to `studies` to `rivals` to `kit`, and never back.

`python -m benchmarks.studies.<name>` stores a summary in results/, and `python -m benchmarks.render` rewrites the
tables of grids/ and of the manual from those summaries. `python -m benchmarks.reference` rewrites the manual's
references from the docstrings and the table of options.
"""
