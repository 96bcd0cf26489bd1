"""From measured values to clean line integrals: arrays in, arrays out."""
