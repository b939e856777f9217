"""Crops, encoders and the classifier."""
