"""The name under which the pickle of a released optimizer looks for its bounds."""

from stp_jax._space.bounds import Bounds

__all__ = ["Bounds"]
