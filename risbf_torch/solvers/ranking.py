"""Comparing candidate answers to the same instances."""

import torch
from torch import Tensor

from risbf_torch.engine.loops.driver import choose
from risbf_torch.engine.problem import BUDGET, Problem, Run
from risbf_torch.engine.steps.algebra import TINY
from risbf_torch.engine.steps.power import group_powers
from risbf_torch.engine.steps.psa import weakest_user
from risbf_torch.model.metrics import squared, total_power


def merit(problem: Problem, reflection: Tensor, precoder: Tensor, qos: bool) -> Tensor:
    """Higher is better: the log of the smallest margin at the budget, or minus the log of the power needed.

    A QoS candidate that cannot meet its targets ranks below all that can, by its margin.
    """
    heard = problem.effective(reflection) @ precoder
    if not qos:
        heard = heard * (BUDGET / (total_power(precoder) + TINY)).sqrt()[:, None, None]
    score = (weakest_user(heard, problem.own, problem.target)[0] + TINY).log()
    if qos:
        powers, serves = group_powers(squared(heard), problem.own, problem.target)
        score = torch.where(serves, -(powers * squared(precoder).sum(1)).sum(-1).log(), score - 1e3)
    return score.nan_to_num(-torch.inf, neginf=-torch.inf)


def better_run(problem: Problem, held: Run, challenger: Run, qos: bool) -> Run:
    """Each instance's better run, with the iterations of both."""
    wins = merit(problem, *challenger[:2], qos) > merit(problem, *held[:2], qos) + 1e-9
    curves = {name: choose(wins, challenger.curves.get(name, curve), curve) for name, curve in held.curves.items()}
    best = choose(wins, challenger._replace(curves=None), held._replace(curves=None))  # type: ignore[arg-type]
    return best._replace(iterations=held.iterations + challenger.iterations, curves=curves)
