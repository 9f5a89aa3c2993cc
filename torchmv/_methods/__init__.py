"""Ways to compute a field, and the control of their error."""
