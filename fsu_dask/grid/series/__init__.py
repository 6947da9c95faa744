"""Many series of a cube on shared windows: each task smooths a block of them."""
