"""A user's own objective and constraints, and the method of multipliers that solves them."""
