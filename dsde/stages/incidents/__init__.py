"""Incidents: a short ranked list, from rules, from the classifier, and from what is unusual."""
