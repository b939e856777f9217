"""Pictures of a run: which frames are shown, how they are drawn, and where they are stored."""
