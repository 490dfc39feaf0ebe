"""One module for each rival. Its `run` works under `isolated` and returns a `Run`."""
