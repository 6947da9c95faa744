"""The keywords of `density` and `regress`, checked and in plain numbers."""
