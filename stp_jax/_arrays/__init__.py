"""Random bits, pytree arithmetic and the few things we ask of the compiler."""
