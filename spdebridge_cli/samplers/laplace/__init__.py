"""The Laplace fit of the unknowns, which the choice of the grid, warm-up and `--quick` share."""
