"""Whole runs, and what the two kinds of them share."""
