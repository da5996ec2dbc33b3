"""Compilation: a cache that cannot go stale, raw memory, and explicit SIMD vectors."""
