"""Arithmetic and random numbers on a list of leaves."""
