"""Runs against labels, and other methods' runs to compare with."""
