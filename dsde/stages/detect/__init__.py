"""From a model and frames to a run of detections, tracks and events."""
