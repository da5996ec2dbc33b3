"""Conditional Monte Carlo on paths: normal and lognormal parts are integrated in closed form."""
