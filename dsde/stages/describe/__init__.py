"""What each track looks like and how it moves, measured in one pass over the frames."""
