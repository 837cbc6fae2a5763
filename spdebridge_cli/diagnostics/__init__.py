"""Judges a run's draws by their convergence, weights and fit. These statistics take arrays, and read no file."""
