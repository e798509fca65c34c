"""The torch back end, for any device. It is the definition that every kernel is tested against.

A back end is a module with these names.
"""

from risbf_torch.engine.loops.accelerated import joint_loop, layers_loop
from risbf_torch.engine.loops.ambf import ambf_loop, surface_loop
from risbf_torch.engine.loops.apsa import apsa_pass
from risbf_torch.engine.steps.scaling import denormalise, normalise

__all__ = ["ambf_loop", "apsa_pass", "denormalise", "joint_loop", "layers_loop", "normalise", "surface_loop"]
