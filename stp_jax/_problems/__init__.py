"""The residuals and least values behind `stp_jax.problems`."""
