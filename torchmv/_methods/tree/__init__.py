"""Sums of a kernel of distance in 1 to 3 dimensions, by interpolation on an adaptive tree."""
