"""The sum rate of unicast streams, by uplink-downlink duality: L-BFGS on the phases and the dual uplink's beams.

In the dual uplink, user u sends its streams with the rows of `V_u`. With `X = V H` and `‖V‖ = 1`, the errors of MMSE
receivers have the covariance `E = (I + X Xᴴ)⁻¹`, and the rate is `-Σ weight_u log det E_uu`. So one inverse gives the
rate and every slope. The downlink reaches the same rate, by the errors' duality (Shi, Schubert and Boche, 2007).
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine.phases import random_phases
from risbf_torch.engine.problem import Job, Point, Problem, Run
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.algebra import back_substitute, cholesky, diagonal, forward_substitute, inverse_root
from risbf_torch.engine.steps.factors import eigen
from risbf_torch.engine.steps.row import UNTRAINED
from risbf_torch.engine.steps.surface import floored_curvature
from risbf_torch.jobs.inputs import first_phases
from risbf_torch.methods.joint import Joint
from risbf_torch.methods.method import Inputs, Method, State, at_full_length, better_run
from risbf_torch.methods.outer.descent import Evaluation, descend
from risbf_torch.methods.outer.loss import LOOSENESS
from risbf_torch.methods.rate_openings import aimed_reflections, greedy_selection, is_heavily_loaded
from risbf_torch.model.metrics import by_feed, phasor, squared, total_power
from risbf_torch.model.system import System, combined
from risbf_torch.support.batches import finite, joined, keep, taken
from risbf_torch.surfaces.common import as_parameters, as_values

RACE_STEPS = 16
"""The steps that each opening takes before they are compared."""

OFF_AMPLITUDE = 1e-2
"""The share of an even amplitude at which a stream starts that is off. At 0 it would have no gradient."""


class Uplink(NamedTuple):
    """What is constant in a descent."""

    links: Problem  # at a noise and a budget of 1; a surface that does not turn is part of the direct path
    weight: Tensor  # [batch, streams]: 0 for an absent user's
    user_antennas: int
    elements: int  # that turn


class Found(NamedTuple):
    rate: Tensor  # [batch]: in nats
    errors: Tensor  # [batch, users, streams a user, streams a user]: the blocks E_uu
    filters: Tensor  # [batch, users, streams a user, antennas]: E X, the uplink's MMSE receivers


@dataclasses.dataclass(frozen=True)
class Dual(Method):
    """One start of `JointRate` for an ideal surface. An iterate is an evaluation of the uplink."""

    joint: Joint

    def init(self, inputs: Inputs) -> State:
        job, uplink = inputs.job, _uplink_of(inputs.job)
        if inputs.attempt == 0 and job.is_warm:
            return State(inputs, (uplink, _evaluate(uplink, _resumed(job, uplink))))
        starts, count = _openings(job, uplink, self.joint.numbers_of(inputs.attempt), self.joint.seed), len(job.noise)
        if len(starts) == 1:
            return State(inputs, (uplink, _evaluate(uplink, starts[0])))
        side_by_side = joined([uplink] * len(starts))
        race = self._descent(side_by_side, _evaluate(side_by_side, torch.cat(starts)), RACE_STEPS)
        runs = (taken(race, slice(first, first + count)) for first in range(0, len(race.steps), count))
        best = functools.reduce(better_run, runs)
        return State(inputs, None).after(best.at((uplink, best.state)))

    def advance(self, state: State, rows: Tensor) -> State:
        uplink, first = state.iterate
        run = self._descent(uplink, first, self.joint.max_steps, state.inputs.mode.trace)
        return state.after(at_full_length(run, self.joint.max_steps).at((uplink, run.state)))

    def finish(self, state: State) -> Run[Point]:
        job, (uplink, end) = state.inputs.job, state.iterate
        errors, rotation = eigen(end.found.errors.nan_to_num(1, 1, 1))  # which parts each user's streams
        errors, filters = errors.flatten(1), (rotation.mH @ end.found.filters).flatten(1, 2)
        precoder = (filters.mH * (uplink.weight / errors).sqrt()[:, None]) @ job.problem.own.to(filters.dtype)
        precoder = precoder * (job.budget / (total_power(precoder) + TINY**2)).sqrt()[:, None, None]
        multipliers = uplink.weight * (1 - errors).clamp_min(TINY)
        reflection = phasor(end.parameters[:, : uplink.elements]) if uplink.elements else first_phases(job, 0)
        precoder = keep(end.loss.isfinite(), precoder, torch.nan)
        return state.ended_at(Point(reflection, precoder, multipliers / multipliers.sum(-1, keepdim=True)))

    def _descent(self, uplink: Uplink, first: Evaluation, limit: int, trace: bool = False) -> Run[Evaluation]:
        def measure(now: Evaluation) -> dict[str, Tensor]:
            return {"objective": now.found.rate / math.log(2)}

        def evaluate(uplink: Uplink, parameters: Tensor, _: Evaluation) -> Evaluation:
            return _evaluate(uplink, parameters)

        limit = min(limit, self.joint.max_steps)
        tolerance = LOOSENESS * self.joint.tolerance
        return descend(evaluate, uplink, first, limit, tolerance, measure if trace else None)


def _openings(job: Job, uplink: Uplink, numbers: range, seed: int) -> list[Tensor]:
    """The first aim the surface at one user each, and the next takes the start's phases.

    The rest have random phases and amplitudes, and every other one leaves out some user's weakest stream. Where the
    load is heavy, the very first is also tried with only those that greedy selection keeps.
    """
    first, streams = first_phases(job, seed), uplink.weight.shape[1]
    known = [*aimed_reflections(_first_antennas(uplink), first, 1.0), first] if uplink.elements else [first]
    starts = []
    for number in numbers:
        drawn = random_phases(first.shape[1] + streams, seed + (number << 32), first)
        reflection = known[number] if number < len(known) else drawn[:-streams].expand_as(first)
        directions = _strongest_directions(job.system(), reflection if job.reflection is None else job.reflection)
        amplitude = uplink.weight.sqrt().unflatten(1, directions.shape[1:3])
        if number >= len(known):
            amplitude *= drawn[-streams:].real.exp().view(amplitude.shape[1:])
            amplitude[:, number // 2 % amplitude.shape[1], -1] *= OFF_AMPLITUDE if number % 2 else 1
        amplitudes = [amplitude]
        if number == 0 and is_heavily_loaded(streams, job.problem.direct.shape[-1]):
            rows = uplink.links.effective(reflection) if uplink.elements else uplink.links.direct.to(torch.cdouble)
            is_kept = greedy_selection(combined(directions, rows), uplink.weight)
            amplitudes.append(amplitude * torch.where(is_kept, 1, OFF_AMPLITUDE).view_as(amplitude))
        starts += [_packed(uplink, reflection, (directions * each[..., None]).flatten(1, 2)) for each in amplitudes]
    return starts


def _strongest_directions(system: System, reflection: Tensor) -> Tensor:
    """A combiner for each stream: its user's left singular vectors."""
    by_user = system.channel(system.leaving(reflection)).to(torch.cdouble).unflatten(-2, (system.users, -1))
    directions = eigen((by_user @ by_user.mH).nan_to_num(0, 0, 0))[1].flip(-1)
    return directions[..., : system.own.shape[-2] // system.users].mH.to(system.direct.dtype)


def _uplink_of(job: Job) -> Uplink:
    links = job.problem if job.reflection is None else job.problem.under(job.reflection)
    weight = links.target * links.present
    return Uplink(
        links.scaled(job.budget.sqrt()[:, None]),
        weight,
        job.user_antennas,
        links.outgoing.shape[-1] * job.turns_surface,
    )


def _first_antennas(uplink: Uplink) -> Problem:
    """The links of each user's first antenna, with its first stream's weight."""
    direct, incoming, outgoing, *by_stream = uplink.links[:6]
    rows = slice(None, None, uplink.user_antennas)
    streams = slice(None, None, uplink.weight.shape[1] * uplink.user_antennas // direct.shape[1])
    target, own, present = (x[:, streams] for x in by_stream)
    return Problem(direct[:, rows], incoming[:, rows], outgoing[:, rows], target, own, present)


def _resumed(job: Job, uplink: Uplink) -> Tensor:
    """The uplink that is dual to a warm start: each stream sends through its MMSE combiner, or faintly if it is off."""
    system, reflection = job.system(), job.warm_start.reflection if job.reflection is None else job.reflection
    reception = system.reception(job.warm_start.precoder, reflection)
    combiners = system.best_combiners(reception)
    assert combiners is not None
    beams = combiners.flatten(1, 2) * (uplink.weight * (1 + system.sinr(reception, combiners))).sqrt()[..., None]
    power = squared(beams).sum(-1, keepdim=True)
    least = OFF_AMPLITUDE**2 * power.mean(1, keepdim=True) + TINY
    directions = _strongest_directions(system, reflection).flatten(1, 2)
    woken = directions * (least * uplink.weight.sign()[..., None]).sqrt()
    return _packed(uplink, job.warm_start.reflection, torch.where(power > least, beams, woken))


def _packed(uplink: Uplink, reflection: Tensor, beams: Tensor) -> Tensor:
    """The parameters: the phases, and the uplink's beams `[batch, streams, user_antennas]` at a size like theirs."""
    parts = torch.nn.functional.normalize(as_parameters(beams, 2), dim=-1, eps=TINY) * beams[0].numel() ** 0.5
    return torch.cat([reflection.angle()[:, : uplink.elements], parts.to(reflection.real.dtype)], 1)


def _evaluate(uplink: Uplink, parameters: Tensor) -> Evaluation:
    """Minus the log of the rate, with its gradient and the curvature of each parameter on its own."""
    links, weight, user_antennas, elements = uplink
    phases, parts = parameters[:, :elements], parameters[:, elements:].double()
    channel = links.direct
    if elements:
        leaving = links.outgoing * phasor(phases)[:, None]
        channel = channel + by_feed(leaving, links.incoming)
    channel = channel.to(torch.cdouble).unflatten(1, (-1, user_antennas))
    size = parts.norm(dim=-1, keepdim=True)
    beams = as_values(parts / size, channel.shape[1], -1, user_antennas)
    sent = (beams @ channel).flatten(1, 2)

    root = inverse_root(sent @ sent.mH, torch.ones_like(weight))
    covariance = root.mH @ root
    by_user = beams.shape[1:3]
    errors = covariance.unflatten(2, by_user).unflatten(1, by_user).diagonal(dim1=1, dim2=3).movedim(-1, 1)
    filters = (covariance @ sent).unflatten(1, by_user)
    lower = cholesky(errors)
    rate = -2 * (weight * diagonal(lower).flatten(1).log()).sum(-1)
    whitened = back_substitute(lower, forward_substitute(lower, filters)).flatten(1, 2)
    by_sent = (covariance @ (whitened * (weight / rate[:, None])[..., None])).unflatten(1, by_user)

    by_beams = 2 * as_parameters(by_sent @ channel.mH, 3) / size
    price = (by_beams * parts).sum(-1, keepdim=True) / size**2
    gradient, softness = price * parts - by_beams, (0.5 / price).expand_as(parts)
    if elements:
        by_channel = (beams.mH @ by_sent).flatten(1, 2).conj().to(leaving.dtype)
        pull = (leaving * by_feed(by_channel, links.incoming.mT)).sum(1)
        curvature = floored_curvature(squared(pull).double(), UNTRAINED.phase_floor)
        gradient, softness = torch.cat([2 * pull.imag, gradient], 1), torch.cat([1 / curvature, softness], 1)
    loss = keep(finite(rate, gradient), -rate.log(), torch.inf)
    return Evaluation(parameters, loss, gradient.to(parameters), Found(rate, errors, filters), softness.to(parameters))
