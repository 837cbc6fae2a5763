"""The parsing of the formulas, priors and likelihoods that users write."""
