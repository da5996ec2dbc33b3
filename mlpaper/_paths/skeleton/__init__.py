"""Paths whose normals drive only a few dates, and which stop when their contract has ended."""
