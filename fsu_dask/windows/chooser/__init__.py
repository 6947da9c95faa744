"""The one chooser of windows: by plug-in for a density, and by cross-validation for a fit.

It takes a batch of sets at once, so every array has an axis `set`. Its widths are those of an
Epanechnikov kernel, and until the very end each set has its own origin and unit on every axis.
"""
