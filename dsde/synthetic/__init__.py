"""Drawn footage with known boxes, for the demo and the tests."""
