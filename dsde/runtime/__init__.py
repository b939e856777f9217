"""What stages run on: the cluster, its tasks, progress, and frames by number."""
