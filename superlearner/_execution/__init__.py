"""Getting fits done: tasks, threads, Dask and checkpoints."""
