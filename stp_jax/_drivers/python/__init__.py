"""Runs whose evaluations happen in Python."""
