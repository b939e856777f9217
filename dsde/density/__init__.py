"""The density estimators: NumPy in, NumPy out."""
