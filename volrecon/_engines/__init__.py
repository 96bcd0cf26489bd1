"""The 2D parallel and fan-beam engines and the cone engine: weights, filters and kernel calls on arrays."""
