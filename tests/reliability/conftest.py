import os

# The matrices are small, and spinning BLAS threads would slow the tests that run beside these.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
