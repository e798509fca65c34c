"""Openings for large groups: gradient ascent on a soft minimum of the log margins, which is sharpened as it goes.

That is the log-sum-exp smoothing of Nesterov (2005). At first it is about their mean, so the beams become
proportionally fair. That leaves no user near a null, out of which no later step could lead it. A step costs only
products with the links, which all openings of an instance share.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from risbf_torch.engine.phases import random_phases
from risbf_torch.engine.problem import BUDGET, Point, Problem
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.balance import ABSENT
from risbf_torch.engine.steps.row import UNTRAINED
from risbf_torch.engine.steps.surface import floored_curvature, rotate
from risbf_torch.model.metrics import exact_product, squared
from risbf_torch.support.batches import choose

SHARPNESS = 0.1, 30.0
"""The factor on the log margins in the soft minimum, at the first step and at the last."""

LENGTH = 0.2, 0.03
"""The same for a step's length, on beams of length 1. From about 0.5 on, rounding errors change the optimum found."""

TURN, MOMENTUM = 3.0, 0.85
"""The phases' step in radians, over that length; and the factor of the heavy ball."""


def fairest_opening(problem: Problem, first: Tensor | None, seeds: Sequence[int], steps: int) -> Point:
    """The best point of an ascent from each seed's random point. `first` takes the place of the first one's phases."""
    count, _, groups = problem.own.shape
    elements, antennas = problem.incoming.shape[-2:]
    drawn = torch.stack([random_phases(elements + groups * antennas, seed, problem.direct) for seed in seeds])
    reflection, beams = drawn.expand(count, -1, -1).split([elements, groups * antennas], -1)
    if first is not None:
        reflection = torch.cat([first[:, None], reflection[:, 1:]], 1)
    least, reflection, beams = _ascended(problem, reflection, _unit(beams.unflatten(-1, (groups, antennas))), steps)
    best = least.argmax(1)
    everyone = torch.arange(count, device=best.device)
    reflection, beams = reflection[everyone, best], beams[everyone, best]
    margins = _Margins(problem)(reflection[:, None], beams[:, None])[0][:, 0, 0].double()
    return Point(reflection, beams.mT.to(torch.cdouble) * BUDGET**0.5, (-SHARPNESS[1] * margins).softmax(-1))


def _ascended(problem: Problem, reflection: Tensor, beams: Tensor, steps: int) -> tuple[Tensor, Tensor, Tensor]:
    """Climb from each `reflection` `[batch, openings, elements]` and `beams` `[batch, openings, groups, antennas]`.

    Returns each opening's best smallest log margin on the way, and the reflection and the beams that had it.
    """
    margins_at = _Margins(problem)
    move, turn = torch.zeros_like(beams), torch.zeros_like(reflection.real)
    best = torch.full_like(turn[..., 0], -torch.inf), reflection, beams
    for step in range(steps):
        sharpness, length = (first * (last / first) ** (step / steps) for first, last in (SHARPNESS, LENGTH))
        margins, slopes, noise_share, passed_on = margins_at(reflection, beams)
        least = margins.amin((-2, -1))
        best = choose(least > best[0], (least, reflection, beams), best)
        multipliers = (-sharpness * margins).softmax(-1)
        slopes = slopes * multipliers
        by_element = _through(slopes, problem.outgoing)
        by_beams = _through(slopes, problem.direct) + _through(by_element * reflection[:, :, None], margins_at.incoming)
        gradient = by_beams.conj() - beams * (multipliers * noise_share).sum(-1, keepdim=True)
        pull = (by_element * passed_on).sum(-2)
        curvature = floored_curvature(squared(pull), UNTRAINED.phase_floor) / 2
        move, turn = _unit(gradient).lerp(move, MOMENTUM), (-pull.imag / curvature).lerp(turn, MOMENTUM)
        beams, reflection = _unit(beams + length * move), rotate(reflection, TURN * length * turn)
    return best


class _Margins:
    """(A1) and (A2) for many openings at once, in the links' precision."""

    def __init__(self, problem: Problem) -> None:
        real = problem.direct.real.dtype
        self.problem, self.incoming = problem, problem.incoming[:, 0]
        self.own = problem.own.mT[:, None].to(real)
        self.offset = torch.where(problem.present, -problem.target.log(), ABSENT)[:, None, None].to(real)

    def __call__(self, reflection: Tensor, beams: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The log margins f, the conjugates of their slopes s, the noise's shares n, and what the elements pass on."""
        passed_on = _through(beams, self.incoming.mT) * reflection[:, :, None]
        received = _through(beams, self.problem.direct.mT) + _through(passed_on, self.problem.outgoing.mT)
        gain, others = squared(received), 1 - self.own
        signal = (gain * self.own).sum(-2, keepdim=True) + TINY
        interference_plus_noise = (gain * others).sum(-2, keepdim=True) + 1 / BUDGET
        slopes = received.conj() * (self.own / signal - others / interference_plus_noise)
        return (
            (signal / interference_plus_noise).log() + self.offset,
            slopes,
            1 / (BUDGET * interference_plus_noise),
            passed_on,
        )


def _through(rows: Tensor, link: Tensor) -> Tensor:
    """Each opening's rows times the instance's link."""
    return exact_product(rows.flatten(1, 2), link).unflatten(1, rows.shape[1:3])


def _unit(beams: Tensor) -> Tensor:
    return beams * (squared(beams).sum((-2, -1), keepdim=True) + TINY).rsqrt()
