"""The running of a simulator: its calls, who makes them, and how none is lost."""

from . import policy  # noqa: F401  (it tells the driver how to sample a Simulator)
