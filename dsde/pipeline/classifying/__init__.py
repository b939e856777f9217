"""Encoding crops, training a classifier, and labelling a run."""
