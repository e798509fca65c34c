"""Kinds of surface for the joint solvers, and the base class for your own."""

from risbf_torch.model.surface import Surface
from risbf_torch.surfaces.active import Active
from risbf_torch.surfaces.connected import Connected
from risbf_torch.surfaces.practical import Practical
from risbf_torch.surfaces.star import STAR
from risbf_torch.surfaces.states import States

__all__ = ["STAR", "Active", "Connected", "Practical", "States", "Surface"]
