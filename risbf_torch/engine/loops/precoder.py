"""AMBF's base-station subproblem (6): the least power for a fixed channel."""

from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine.loops.iterate import iterate
from risbf_torch.engine.phases import unit_modulus
from risbf_torch.engine.problem import Problem
from risbf_torch.engine.settings import ADMM_PENALTY, TINY, UNMET, Alternation
from risbf_torch.engine.steps.algebra import covariance_inverse, diagonal, identity, times
from risbf_torch.engine.steps.power import group_powers
from risbf_torch.engine.steps.psa import weakest_user
from risbf_torch.engine.steps.structure import multiplier_step, multipliers_diverge, project_to_target, weight_fit
from risbf_torch.model.metrics import squared, total_power
from risbf_torch.support.batches import keep


class _Split(NamedTuple):
    """ADMM's variables, `[batch, users, groups]`."""

    copy: Tensor  # d, the copy of what the users receive that meets their constraints
    dual: Tensor
    change: Tensor  # [batch]: how far the last SCA step was from a fixed point


def qos_precoder(problem: Problem, reflection: Tensor, warm: Tensor, limits: Alternation) -> tuple[Tensor, Tensor]:
    """The precoder, and its power or `UNMET` over its margin. SCA starts from `warm`, unless that is all zero."""
    channel = problem.effective(reflection)
    own = problem.own
    target = problem.target
    gram = channel @ channel.mH
    multipliers = _multipliers(gram, target, limits)
    inverse = covariance_inverse(gram, multipliers * target)
    if own.shape[1] == own.shape[2]:
        mix = inverse @ (own * (target.sqrt() / (diagonal(gram @ inverse).abs() + TINY))[..., None]).to(gram.dtype)
    else:
        diverged = multipliers_diverge(gram, multipliers, problem)
        span = keep(diverged, identity(gram).expand_as(gram)[:, None], inverse[:, None] * own.mT[:, :, None])
        penalty = ADMM_PENALTY * (1 + target).sqrt() * keep(diverged, 1 / (diagonal(gram) + TINY), multipliers)
        received = keep(total_power(warm) > 0, channel @ warm, _matched(gram, own, target))
        mix = _weights(gram, weight_fit(gram, span, penalty), received, problem, limits)
    precoder = channel.mH @ mix
    powers, serves = group_powers(squared(channel @ precoder), own, target)
    precoder = precoder * powers.sqrt()[:, None]
    margin, _, _ = weakest_user(channel @ precoder, own, target)
    return precoder, torch.where(serves, total_power(precoder), UNMET / (margin + TINY))


def _multipliers(gram: Tensor, target: Tensor, limits: Alternation) -> Tensor:
    def step(given: tuple[Tensor, Tensor], state: tuple[Tensor, Tensor], _: int) -> tuple[Tensor, Tensor]:
        return multiplier_step(*given, state[0]), state[0]

    def has_converged(state: tuple[Tensor, Tensor]) -> Tensor:
        return ((state[0] - state[1]).abs() <= limits.precoder_tolerance * state[0]).all(-1)

    first = 1 / (diagonal(gram) + TINY)
    finished = has_converged if limits.precoder_tolerance else None
    return iterate(step, (gram, target), (first, first), limits.multiplier_steps, finished=finished).state[0]


def _matched(gram: Tensor, own: Tensor, target: Tensor) -> Tensor:
    """A cold start: every user just at its target, with the phase that a matched filter for its group gives it."""
    together = gram @ (own * (diagonal(gram) + TINY).rsqrt()[..., None]).to(gram.dtype)
    return own * unit_modulus(together) * target.sqrt()[..., None]


def _weights(gram: Tensor, fit: Tensor, received: Tensor, problem: Problem, limits: Alternation) -> Tensor:
    """SCA on the weights. Each point is ADMM's copy, which meets the targets, so no feasible start is needed."""

    def sca_step(given: tuple[Tensor, ...], state: _Split, _: int) -> _Split:
        hears, own, target = given
        copy = state.copy
        dual = state.dual
        point = (state.copy * own).sum(-1)
        for _ in range(limits.admm_steps):
            wanted = times(hears, (copy - dual).mT).mT + dual
            copy = project_to_target(wanted, point, own, target)
            dual = wanted - copy
        change = (total_power(copy - state.copy) + total_power(dual - state.dual)) / (total_power(copy) + TINY)
        return _Split(copy, dual, change)

    given = gram[:, None] @ fit, problem.own, problem.target
    first = _Split(received, torch.zeros_like(received), torch.ones_like(problem.target[:, 0]))
    finished = (lambda state: state.change <= limits.precoder_tolerance) if limits.precoder_tolerance else None
    last = iterate(sca_step, given, first, limits.sca_steps, finished=finished, look_every=2).state
    return times(fit, (last.copy - last.dual).mT).mT
