"""The command: options in, one library call, messages out."""
