"""A run's report and exports."""
