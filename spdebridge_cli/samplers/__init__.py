"""Monte Carlo algorithms on top of the engine."""
