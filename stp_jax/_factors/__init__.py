"""Runs a function at W + abᵀ without materializing that array."""
