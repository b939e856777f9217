"""From a sample of the cube to a model."""
