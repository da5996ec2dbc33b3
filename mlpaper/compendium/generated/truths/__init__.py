"""Exact values, from NumPy and SciPy alone. Far tails keep their relative accuracy."""
