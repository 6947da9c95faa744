"""Cells of text to numbers and dates, by conventions that the cells themselves reveal."""
