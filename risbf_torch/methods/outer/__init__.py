"""The outer loop: a descent on a surface's parameters, with the precoder, prices and combiners from the engine.

Its tensors have the batch `[instances, band]`, where a band is the channels that share a surface: often only one.
What belongs to the surface has the batch `[instances, 1]`. `docs/algorithms.md` explains the method.
"""
