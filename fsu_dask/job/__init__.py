"""A job from start to end: the planning passes, the windows, and the run."""
