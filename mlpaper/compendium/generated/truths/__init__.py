"""True values, from NumPy and SciPy alone. They keep their relative accuracy in far tails.

Throughout, `std` is a standard deviation; for a lognormal law it is that of the logarithm. A `side`
is 1 for upwards and -1 for downwards.
"""
