"""Speed against its targets. `python -m benchmarks [table ...]` measures some or all."""

import os

# Each side gets one core. OpenBLAS reads this when NumPy is first imported.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
