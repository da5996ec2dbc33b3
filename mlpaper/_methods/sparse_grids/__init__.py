"""Dimension-adaptive sparse-grid quadrature."""
