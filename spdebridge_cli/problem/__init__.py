"""An equation, its data and its priors, with no grid."""
