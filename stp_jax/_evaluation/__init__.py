"""The evaluation of points, and their comparison."""
