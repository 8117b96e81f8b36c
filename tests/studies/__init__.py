import os

# Spinning BLAS threads slow the small solves. This must be set before numpy is imported.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
