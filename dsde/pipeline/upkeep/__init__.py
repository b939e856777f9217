"""Describing, checking, repairing and pruning a workspace."""
