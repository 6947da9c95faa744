"""Delimited text: bytes, then rows and cells, then numbers and dates."""
