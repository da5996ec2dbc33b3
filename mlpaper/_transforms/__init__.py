"""Transforms: each turns a problem into another with the same, or a related, expectation."""
