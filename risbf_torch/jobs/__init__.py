"""The stages of a call before and after its method: arguments, cleaning and scaling; scores, statuses and nulls."""
