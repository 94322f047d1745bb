"""Benchmarks. Run each as `python -m benchmarks.NAME` from the top of the checkout."""

import os

# Before NumPy loads. With two threads, its and SciPy's BLAS pools fight, and L-BFGS-B takes up to 2.7 times as long.
os.environ.update(OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1", OMP_NUM_THREADS="1", OMP_THREAD_LIMIT="1")
