"""What a fit says about other places, times and inputs, and about values that it has not seen."""
