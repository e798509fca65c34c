"""The compiled loops: numba for the CPU and Triton for CUDA. Each has the call of its twin in `loops`."""
