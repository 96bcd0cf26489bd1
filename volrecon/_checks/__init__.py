"""What a sample of the views says about a scan's geometry and values. No dask and no files."""
