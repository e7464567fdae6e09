"""`adaptive`: a three-point method that learns its stepsize and the problem's shape."""

from stp_jax._methods.adaptive.method import adaptive

__all__ = ["adaptive"]
