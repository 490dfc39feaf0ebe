"""The estimate on a Dask frame: learners fitted on a sample, and everything else summed over the partitions."""
