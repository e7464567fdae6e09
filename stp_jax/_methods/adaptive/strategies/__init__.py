"""The strategies: ways to choose the points of a step."""
