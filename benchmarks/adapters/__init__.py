"""One module for each contender. Its functions run under `isolated` and return a `Run`."""
