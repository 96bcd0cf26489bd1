"""Each option once, with its type, default, check and help. Nothing heavy is imported here, for `--help`."""
