"""Trying other settings on stored footage, judging the result, and adopting it."""
