"""Measurements behind the figures in docs/. `python -m benchmarks` lists them."""

import os

# Before NumPy loads: every contender gets one thread.
for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_name] = "1"
