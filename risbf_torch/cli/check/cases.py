"""The calls that `risbf check` makes: one for each route."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from risbf_torch import surfaces, utilities
from risbf_torch.cli.check.judging import CHAOTIC, NEAR, Leeway
from risbf_torch.custom.design import Design
from risbf_torch.model.channels import Channels
from risbf_torch.model.limits import Limits
from risbf_torch.model.scenario import Scenario
from risbf_torch.model.solution import Solution
from risbf_torch.solvers.ambf import AMBF
from risbf_torch.solvers.apsa import APSA
from risbf_torch.solvers.base import Solver, solve_either
from risbf_torch.solvers.custom import JointCustom
from risbf_torch.solvers.joint import JointMMF, JointQoS, JointRate, JointUtility
from risbf_torch.solvers.rate import RateLayers
from risbf_torch.solvers.tracker import Tracker

TARGET, POWER = 10.0, 0.01


def plain(count: int) -> Channels:
    return Scenario().sample(count)


def called(solver: Solver, channels: Channels, **named: Any) -> Solution:
    if isinstance(solver, JointUtility | JointCustom):
        return solver(channels, POWER, **named)
    return solve_either(solver, channels, 1.0 if solver.objective.by_group else TARGET, POWER, **named)


def _limited(solver: Solver, channels: Channels) -> Solution:
    return called(solver, channels, limits=Limits(antenna=POWER / channels.antennas))


def _layer_by_layer(layers: Any, channels: Channels) -> Solution:
    state = layers.init(channels, POWER, TARGET)
    while state.layer < len(layers.schedule):
        state = layers.advance(state)
    return layers.finish(state)


def _tracked(layers: Solver, slots: Channels) -> Solution:
    return Tracker(layers)(slots, POWER, TARGET)


def _smallest_sinr(design: Design) -> Tensor:
    return design.sinr.log()


def _cascades(count: int) -> Channels:
    channels = plain(count)
    assert channels.ris_user is not None
    assert channels.bs_ris is not None
    cascade = channels.ris_user[..., None] * channels.bs_ris[..., None, :, :]
    return channels.replace(bs_ris=None, ris_user=None, cascade=cascade)


class Case(NamedTuple):
    """`make(backend=...)` gives the solver, `draw(count)` its channels, and `call(solver, channels)` its answer."""

    make: Callable[..., Solver]
    draw: Callable[[int], Channels] = plain
    call: Callable[[Any, Channels], Solution] = called
    leeway: Leeway = NEAR  # of a whole solve
    has_kernels: bool = True


STEPS = {
    "AMBF, 3 layers": Case(functools.partial(AMBF.unrolled, 3)),
    "APSA, 3 layers": Case(functools.partial(APSA.unrolled, 3)),
    "AMBF, 8 paper steps": Case(functools.partial(AMBF.unrolled, 8, "paper")),
    "APSA, 8 paper steps": Case(functools.partial(APSA.unrolled, 8, "paper", weight_steps=2)),
    "layer by layer": Case(functools.partial(APSA.unrolled, 3), call=_layer_by_layer),
    "a cascade": Case(functools.partial(APSA.unrolled, 3), _cascades),
    "the lean step": Case(functools.partial(APSA.unrolled, 3), Scenario(group_sizes=(1,) * 8).sample),
    "limits, a curve and combiners": Case(
        functools.partial(APSA.unrolled, 3, surface=surfaces.Practical()), Scenario(user_antennas=2).sample, _limited
    ),
    "a surface with no kernel": Case(functools.partial(APSA.unrolled, 3, surface=surfaces.Connected(4))),
    "tracking": Case(
        functools.partial(APSA.unrolled, 1), functools.partial(Scenario().sample, slots=3, correlation=0.9), _tracked
    ),
    "double precision": Case(functools.partial(APSA.unrolled, 3), lambda count: plain(count).to(torch.cdouble)),
}
"""A few steps, in which rounding has no time to grow. Every instance must match torch on the CPU closely."""

SOLVES = {
    "AMBF.pretrained": Case(AMBF.pretrained),
    "APSA.pretrained": Case(APSA.pretrained),
    "RateLayers.pretrained": Case(RateLayers.pretrained),
    "AMBF.paper": Case(AMBF.paper, leeway=CHAOTIC),
    "APSA.paper": Case(APSA.paper, leeway=CHAOTIC),
    "JointQoS": Case(JointQoS),
    "JointMMF": Case(JointMMF),
    "JointRate": Case(JointRate),
    "phase_bits": Case(functools.partial(JointMMF, phase_bits=2)),
    "no surface": Case(JointMMF, Scenario(ris_positions=()).sample),
    "shared_surface": Case(
        functools.partial(JointMMF, shared_surface=True), functools.partial(Scenario().sample, fadings=2)
    ),
    "shared_power": Case(
        functools.partial(JointRate, shared_surface=True, shared_power=True),
        functools.partial(Scenario().sample, fadings=2),
    ),
    "Practical": Case(functools.partial(JointMMF, surface=surfaces.Practical())),
    "States": Case(functools.partial(JointMMF, surface=surfaces.States([1, -1]))),
    "STAR": Case(functools.partial(JointMMF, surface=surfaces.STAR([False, True] * 3))),
    "Connected": Case(functools.partial(JointMMF, surface=surfaces.Connected(4))),
    "Active": Case(functools.partial(JointQoS, surface=surfaces.Active(1e-13))),
    "two antennas a user": Case(JointMMF, Scenario(user_antennas=2).sample),
    "two streams a user": Case(JointRate, Scenario(group_sizes=(1, 1), user_antennas=2, streams=2).sample),
    "a large group": Case(JointMMF, Scenario(antennas=4, group_sizes=(100,)).sample, leeway=CHAOTIC),
    "layers for a large group": Case(APSA.pretrained, Scenario(antennas=4, group_sizes=(100,)).sample, leeway=CHAOTIC),
    "an estimate": Case(JointQoS, Scenario(error_db=-15).sample),
    "outage": Case(functools.partial(JointMMF, outage=0.05), Scenario(error_db=-15).sample),
    "limits": Case(JointMMF, call=_limited),
    "a utility": Case(functools.partial(JointUtility, utilities.alpha_fairness)),
    "JointCustom": Case(
        functools.partial(JointCustom, _smallest_sinr, starts=1),
        Scenario(antennas=4, ris=(4, 4), group_sizes=(1, 1)).sample,
        has_kernels=False,
    ),
}
"""Whole solves, which rounding may lead to another local optimum. Every instance must be sound, and near the CPU's."""
