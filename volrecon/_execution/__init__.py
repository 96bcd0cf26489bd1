"""The plan, the memory budget, dask and resuming. No CT mathematics, and no method by name."""
