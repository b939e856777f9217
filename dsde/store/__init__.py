"""The workspace and its stored formats."""
