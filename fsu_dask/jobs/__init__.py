"""The public calls, from their arguments to their results. `running.py` shows the way."""
