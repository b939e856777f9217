"""Footage into the cube."""
