"""Closed-form updates as pure, batched torch functions. Equation numbers are the paper's."""
