"""The calls that users make. Each checks its arguments, describes the work and hands it to the executor."""
