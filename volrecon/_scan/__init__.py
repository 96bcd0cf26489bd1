"""A scan: its views as line integrals, its geometry, and the parts of both."""
