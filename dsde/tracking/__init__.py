"""All that decides who is who. `follow` is the way in, and `contract` says what a tracker does."""
