"""The loops that run an optimizer to the end."""
