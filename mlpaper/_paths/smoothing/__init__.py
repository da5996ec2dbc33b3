"""Numerical smoothing of payoffs on paths."""
