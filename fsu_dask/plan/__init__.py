"""Frozen values that fix a job: rotation, grid, windows, cells and memory."""
