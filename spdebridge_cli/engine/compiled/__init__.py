"""The sweeps of `engine.reference`, compiled with numba."""
