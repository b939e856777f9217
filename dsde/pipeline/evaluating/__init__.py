"""Runs against labels, the baselines, and the simulation."""
