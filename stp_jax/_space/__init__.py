"""The search space: which leaves move, and within which box."""
