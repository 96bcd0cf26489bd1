"""The reconstruction methods, one to a file, built from the engines. They know nothing of dask or of files."""
