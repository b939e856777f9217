"""Finding and decoding video and stills."""
