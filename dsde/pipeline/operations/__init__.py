"""Unattended work: scheduled scans, their webhook, and re-scoring."""
