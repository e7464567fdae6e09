"""What we ask of JAX's transformations, flags and compiler."""
