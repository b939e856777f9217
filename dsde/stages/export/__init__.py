"""A run in the forms that people and other tools take."""
