"""The loop of Algorithm 2."""

from typing import NamedTuple

from torch import Tensor

from risbf_torch.engine.loops.iterate import Best, iterate, out_of_patience, schedule_row
from risbf_torch.engine.problem import Mode, Problem, Run
from risbf_torch.engine.settings import Rule
from risbf_torch.engine.steps import psa
from risbf_torch.engine.steps.structure import asymptotic_basis


class _State(NamedTuple):
    reflection: Tensor
    weights: Tensor
    channel: Tensor
    basis: Tensor
    weakest: tuple[Tensor, Tensor, Tensor]
    best: Best


def _weakest(problem: Problem, channel: Tensor, basis: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    return psa.weakest_user(channel @ psa.weighted_precoder(basis, weights, problem.own), problem.own, problem.target)


def apsa_pass(
    problem: Problem,
    reflection: Tensor,
    weights: Tensor,
    basis: Tensor,
    schedule: Tensor,
    rule: Rule,
    move_surface: bool,
    refresh: bool,
    mode: Mode,
) -> Run[tuple[Tensor, ...]]:
    """Lines 2 to 8 of Algorithm 2, for schedule rows (α for the phases, α for the weights, ρ).

    With no `move_surface` this is PSA on the weights alone (44). `refresh` recomputes the basis after each move
    of the surface. Returns the best (reflection, weights). The curves and the score are as in `surface_loop`, and
    the memory is the last (reflection, weights, basis).
    """

    def step(given: tuple[Problem, Tensor], state: _State, index: int) -> _State:
        (problem, schedule), (reflection, weights, channel, basis, (_, user, slope), best) = given, state
        phase_step, weight_step, rho = schedule_row(schedule, index)
        if move_surface:
            through = problem.through(psa.weighted_precoder(basis, weights, problem.own))
            user_tile = psa.pick(through.transpose(1, 2), user)
            reflection = psa.reflection_step(user_tile, slope, reflection, phase_step, rho, rule.relative)
            channel = problem.effective(reflection)
            if refresh:
                basis = asymptotic_basis(channel, problem.present)
                weights = weights * psa.budget_scale(basis, weights, problem.own)
            _, user, slope = _weakest(problem, channel, basis, weights)
        gradient = psa.weight_gradient(psa.pick(channel, user), basis, slope, problem.own)
        weights = psa.project_to_budget(
            basis, psa.weight_step(weights, gradient, weight_step, rule.relative), problem.own
        )
        weakest = _weakest(problem, channel, basis, weights)
        value = psa.relaxed_objective(weakest[0], reflection, psa.ranking_rho(schedule, rule.relative))
        return _State(reflection, weights, channel, basis, weakest, best.offer((reflection, weights), value, rule))

    def measure(given: tuple[Problem, Tensor], state: _State) -> dict[str, Tensor]:
        margin = state.weakest[0]
        return {
            "objective": margin,
            "psa_objective": psa.relaxed_objective(margin, state.reflection, psa.ranking_rho(given[1], rule.relative)),
        }

    channel = problem.effective(reflection)
    weakest = _weakest(problem, channel, basis, weights)
    best = Best.first(
        (reflection, weights), psa.relaxed_objective(weakest[0], reflection, psa.ranking_rho(schedule, rule.relative))
    )
    run = iterate(
        step,
        (problem, schedule),
        _State(reflection, weights, channel, basis, weakest, best),
        rule.max_steps,
        finished=out_of_patience(rule),
        measure=measure if mode.trace else None,
        checkpointing=mode.checkpointing,
    )
    last = run.state
    ended = Run(last.best.point, run.steps, run.done, run.curves)
    memory = last.reflection, last.weights, last.basis
    return ended._replace(score=last.best.value, memory=memory) if mode.resumable else ended
