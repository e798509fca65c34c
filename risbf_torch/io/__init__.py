"""Channels and solutions in and out of files and other tools' arrays. Nothing here unpickles code."""

from risbf_torch.io.adapters import from_deepmimo, from_sionna
from risbf_torch.io.native import load_limits, load_solution, load_surface, save_channels, save_solution
from risbf_torch.io.sets.dataset import SolvedSet
from risbf_torch.io.source import ChannelSource, load_channels

__all__ = [
    "ChannelSource",
    "SolvedSet",
    "from_deepmimo",
    "from_sionna",
    "load_channels",
    "load_limits",
    "load_solution",
    "load_surface",
    "save_channels",
    "save_solution",
]
