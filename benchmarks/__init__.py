"""Speed and memory against their targets. `python -m benchmarks [word ...]` runs some or all."""
