"""Unattended work: scheduled scans, their alerts, and re-scoring."""
