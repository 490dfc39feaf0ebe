"""Estimates described by plain settings, from flags or a job file, run one at a time or as a batch.

This package serves the command line and has no public Python interface.
"""
