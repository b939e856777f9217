"""From boxes in single frames to tracks."""
