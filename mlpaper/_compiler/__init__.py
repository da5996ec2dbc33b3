"""Kernels written in Numba: their compilation and cache, raw memory, and SIMD vectors."""
