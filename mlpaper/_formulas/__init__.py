"""Formulas in, kernels out: plain Python is run on symbols, differentiated and compiled."""
