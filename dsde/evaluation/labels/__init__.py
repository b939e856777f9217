"""Readers for label files."""
