"""A call's way to the engine and back: checks, units, chunks and the exact finish."""
