"""Finding and comparing the values of points."""
