"""Reading scans and writing volumes, one file a format."""
