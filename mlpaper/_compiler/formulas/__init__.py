"""The compiler of formulas: plain Python is run on symbols, differentiated and compiled.

A formula is a graph of `nodes`, which `functions` and `arrays` build from a few `operations`.
`derivatives` and `linearity` analyse the graph. `program` flattens it into instructions, `codegen`
turns
those into machine code, and `stage` lets a Numba loop call that code. A `user_function` becomes
such a graph by `lifting`, `merging` and `tracing`.
"""

from . import arrays  # noqa: F401  (it registers NumPy's functions on nodes)
