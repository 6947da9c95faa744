"""The grid and the windows of an axis whose bandwidth the user left to us.

They start from the normal reference rule on a uniform grid, and leave it only where it fails.
All widths here are half-widths of windows: `h` times the kernel's reach.
"""
