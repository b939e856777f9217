"""Image encoders and pretrained detectors."""
