"""Derivatives of an expectation by the parameters of its model."""
