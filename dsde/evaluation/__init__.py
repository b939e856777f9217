"""Labels, metrics, baselines and the simulation."""
