"""Tuning on a small budget."""
