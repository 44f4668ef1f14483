"""Many points: chunks, shared history, retries, workers, Dask, the store and progress."""
