"""The discrete model, its guide and the sweeps through time: arrays in, arrays out."""
