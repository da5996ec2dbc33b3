"""What kernels take and return. Numba checks these types, so to mypy each of them is anything."""

from typing import Any, TypeAlias

Lanes: TypeAlias = Any
"""A `simd.Vector`: one number for each of 16 samples."""
Memory: TypeAlias = Any
"""A contiguous array, or a pointer into one."""
Record: TypeAlias = Any
"""Named fields in memory, as `memory.layout` describes them."""
Word: TypeAlias = Any
"""An unsigned integer, or a vector of them."""
DType: TypeAlias = Any
"""Such as `np.float64`."""
