"""From an experiment file to a numerical problem."""
