"""From a model and frames to a run."""
