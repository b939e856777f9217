"""The self-tuning colour detector."""
