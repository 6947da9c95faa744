"""The engine for a grid: box sums in one partition tensor, and a sweep split among tasks."""
