"""The outer loop: a descent on a surface's parameters and the users' combiners, with the precoder from the engine.

Its tensors have the batch `[instances, band]`, where a band is the channels that share a surface: often only one.
What belongs to the surface has the batch `[instances, 1]`. `docs/algorithms.md` explains the method.
"""
