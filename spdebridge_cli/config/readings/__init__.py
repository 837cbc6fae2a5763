"""From the lists or the table of an observation to its values on the grid."""
