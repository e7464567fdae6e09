"""The optimizer: its state, its step, and the interfaces of methods and rules."""
