"""The loops in complex torch, on any device. They are the definition that every kernel is tested against."""

from risbf_torch.engine.loops.accelerated import accelerated_loop, joint_loop
from risbf_torch.engine.loops.ambf import ambf_loop, surface_loop
from risbf_torch.engine.loops.apsa import apsa_pass

__all__ = ["accelerated_loop", "ambf_loop", "apsa_pass", "joint_loop", "surface_loop"]
