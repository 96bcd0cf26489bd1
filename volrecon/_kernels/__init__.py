"""Compiled loops: plain arrays in and out, serial, and free of the GIL. dask supplies the parallelism."""
