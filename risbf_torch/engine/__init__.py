"""The algorithms on a normalised batch: steps, the loops over them, and their compiled twins."""
