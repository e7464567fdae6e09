"""The metrics: linear maps that give a search its scale and its shape."""
