"""The largest sizes accepted: above any real need, and below what would hang or exhaust memory."""

MOST_ASSETS = 2_000
MOST_OUTPUTS = 100_000
"""Strikes, points, thresholds or fixings."""
