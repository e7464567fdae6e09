"""Runs of an objective that JAX can trace."""
