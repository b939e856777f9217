"""Peer methods, scored by the same code as ours."""
