"""The scoreboard: the product, run as a user would, on every labelled camera."""
