"""Nested expectations: losses, their smoothing, and risk measures."""
