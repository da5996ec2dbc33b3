"""Limits on sizes, above what any real problem needs. docs/api.md lists them."""

MOST_ASSETS = 2_000
MOST_OUTPUTS = 100_000
"""The most strikes, points, thresholds or fixings."""
MOST_STEPS = 1 << 24
"""The most time steps of one path, or inner samples of one scenario."""
MOST_NORMALS = 1 << 28
"""The most normals of one sample."""
MOST_NORMALS_HELD = 1 << 22
"""The most normals of a sample that is held whole, as for Sobol' points and smoothing."""
MOST_JUMPS = 1_000
"""The most jumps that a path may have on average."""
MOST_LEVELS = 61
MOST_SAMPLES = 10**14
"""The most samples on one level."""
MOST_CALLS = 10**8
"""The most calls of a simulator, whose outputs are all kept."""
MOST_WORK = 1e16
"""The most work of samples that are given by number: about a year of one core."""
MOST_WORKERS = 1 << 16
