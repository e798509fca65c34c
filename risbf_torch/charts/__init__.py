"""Curves, diagnoses and figures of solutions, for TensorBoard and the sweeps."""
