"""Running a site: scans, health, alerts, retention, re-scoring, and queries over all cameras."""
