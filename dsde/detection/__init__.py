"""Scoring kernels, regions, tracks and events."""
