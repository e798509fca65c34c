"""The metric `P_g = (Γ + diag(1 / λ_g))⁻¹` of (A3), in which beam g moves. It is held in one of two ways.

Equations (A1) to (A18) are in `docs/algorithms.md`.
"""

from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from risbf_torch.engine.steps.algebra import diagonal, identity, inverse_root, solve_definite, times

MANY_GROUPS = 6
"""From this many groups on, one factorisation for all of them is the quicker."""


def is_lean(users: int, groups: int, antennas: int, feeds: int, band: int) -> bool:
    """Whether a step of these sizes takes one factorisation, and the surface's model of (A18).

    With more users than antennas, only the surface can undo some interference, which that model is too coarse for.
    """
    return groups >= MANY_GROUPS and users <= antennas and feeds == 1 and band == 1


class ForEachBeam(NamedTuple):
    """A factorisation for each beam."""

    root: Tensor  # [batch, groups, users, users]: V
    inverse: Tensor  # [batch, groups, users, users]: P_g = Vᴴ V

    def times(self, vectors: Tensor) -> Tensor:
        """`P_g vectors[g]` for every beam."""
        return times(self.inverse, vectors)

    def between(self, weights: Tensor) -> Tensor:
        """`Σ_g conj(weights[g, u]) P_g[u, v] weights[g, v]`."""
        return (weights.conj()[..., None] * self.inverse * weights[..., None, :]).sum(-3)


class ForAllBeams(NamedTuple):
    """(A16): one factorisation. `P_g = P + C[:, S] P[S, :]`, where S are the users of group g."""

    inverse: Tensor  # [batch, users, users]: P, with every user's load for another group's beam
    correction: Tensor  # [batch, users, users]: C
    own: Tensor  # [batch, users, groups]: 1 or 0

    def times(self, vectors: Tensor) -> Tensor:
        shared = vectors @ self.inverse.mT
        return shared + (shared * self.own.mT) @ self.correction.mT

    def between(self, weights: Tensor) -> Tensor:
        return self.summed(weights, self.inverse, weights)

    def summed(self, weights: Tensor, solved: Tensor, factors: Tensor) -> Tensor:
        """(A17): `Σ_g conj(weights[g, u]) (P_g X)[u, k] factors[g, k]`, from `solved = P X` and in its precision."""
        mixing = ((self.own.to(weights.dtype) @ weights).mH * self.correction).to(solved.dtype)
        by_own = solved * (self.own.to(solved.dtype) @ factors)
        return solved * (weights.mH.to(solved.dtype) @ factors) + mixing @ by_own


Metric: TypeAlias = ForEachBeam | ForAllBeams


def for_each_beam(gram: Tensor, inverse_load: Tensor) -> ForEachBeam:
    root = inverse_root(gram[..., None, :, :], inverse_load)
    return ForEachBeam(root, root.mH @ root)


def for_all_beams(gram: Tensor, inverse_load: Tensor, own: Tensor) -> ForAllBeams:
    """The beams' loads differ only at their own users, so each P_g follows from P by Woodbury's identity."""
    usual = torch.where(own.mT, 0, inverse_load).amax(-2)
    change = torch.where(own.mT, inverse_load - usual[..., None, :], 0).sum(-2)
    at_own = torch.where(own.any(-1), (inverse_load * own.mT).sum(-2), usual)
    root = inverse_root(gram, usual)
    inverse = root.mH @ root
    received = gram @ inverse  # `I - usual · P`, which as a difference would be lost at a low SNR
    if own.shape[-2] == own.shape[-1]:  # each group's block is one number
        factors = -change / (diagonal(received) + at_own * diagonal(inverse))
        return ForAllBeams(inverse, inverse * factors[..., None, :], own)
    members = own.double()
    together = members @ members.mT + torch.diag_embed(torch.ones_like(change)) > 0
    blocks = solve_definite(inverse * together, identity(inverse))  # each group's P_SS⁻¹
    changed = (received * together) @ blocks + torch.diag_embed(at_own)  # P_SS⁻¹ + D
    correction = inverse @ blocks @ solve_definite(changed, torch.diag_embed(-change).to(gram.dtype))
    return ForAllBeams(inverse, correction, own)
