"""Describing, checking and pruning a workspace."""
