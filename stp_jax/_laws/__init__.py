"""The direction laws behind `stp_jax.directions`."""
