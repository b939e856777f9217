"""Training a classifier of acts, and labelling a run with it."""
