"""Expectations over the paths of a stochastic differential equation."""
