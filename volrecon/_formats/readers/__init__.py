"""One reader for each kind of input. Each returns `Contents` and reads no more than headers."""
