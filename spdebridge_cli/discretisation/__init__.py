"""From a problem and a grid to the discrete model and its data. `discretise` in `discrete.py` is the one way down."""
