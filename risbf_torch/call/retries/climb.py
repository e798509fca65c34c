"""More streams than antennas, at a high SNR.

The surface can then line up the users' channels so that one null serves several. At a high SNR such a design lies in a
narrow valley, which an opening misses. Under more noise the valley is wide, and warm starts can follow it up.
"""

import dataclasses
import functools

import torch
from torch import Tensor

from risbf_torch.call.route import has_grid
from risbf_torch.call.trial import Trial, challenged, redone
from risbf_torch.engine.problem import Job
from risbf_torch.jobs.high_snr import peak_snrs
from risbf_torch.jobs.results import Outcome
from risbf_torch.methods.joint import Joint

HIGH_SNR = 1e4
"""The weakest user's peak SNR from which an instance climbs."""

FIRST_SNRS = (1e3, 1e4, 1e5)
"""The SNRs at which the climbs open. They are the same at any budget, so that a larger one goes on from a smaller."""

RUNG, RUNGS, RUNG_STEPS = 100.0, 4, 200
"""The factor between two rungs, the most rungs under the true SNR, and the most steps on each."""


def solved_cold(trial: Trial) -> Outcome:
    """The answer with no warm start."""
    cold = trial.with_job(start=None)
    return from_lower_snrs(cold, cold.solved())


def from_lower_snrs(trial: Trial, held: Outcome) -> Outcome:
    """Climb from each of the `FIRST_SNRS`, where the users must all be served and `is_overloaded`.

    With more beams than antennas no such valley exists. One climb then guards against steps that stall.
    """
    recipe, job = trial.route.recipe, trial.job
    streams, columns = job.problem.own.shape[-2:]
    antennas = job.problem.direct.shape[-1]
    if job.power is None or recipe.objective.chooses_groups or columns == 1 or streams <= antennas:
        return held
    if job.error is not None or has_grid(recipe, job):  # either keeps the nulls shallow
        return held
    is_hard = is_overloaded(job, job.problem.present)
    for number, first_snr in enumerate(FIRST_SNRS if columns <= antennas else FIRST_SNRS[:1], 1):
        held = challenged(trial, held, is_hard, functools.partial(_climb, number, first_snr))
    return held


def is_overloaded(job: Job, counts: Tensor) -> Tensor:
    """Whether the streams that count outnumber the antennas, and are all `HIGH_SNR`."""
    return (counts.sum(-1) > job.problem.direct.shape[-1]) & (_weakest_snr(job, counts) > HIGH_SNR)


def _climb(number: int, first_snr: float, trial: Trial, _: Outcome) -> Outcome:
    """Open under more noise, and take that away in rungs. Each starts from the last, and only the top has limits."""

    def rung(snr: float, trial: Trial, last: Outcome | None) -> Outcome:
        job = trial.job
        excess = (_weakest_snr(job, job.problem.present) / snr).clamp_min(1).to(job.noise)
        return trial.with_job(noise=job.noise * excess[:, None], start=last and last.point).solved()

    lower, true_snr = _for_rungs(trial, number), _weakest_snr(trial.job, trial.job.problem.present)
    found = rung(first_snr, lower, None)
    for snr in (first_snr * RUNG**count for count in range(1, RUNGS)):
        found = redone(lower, found, true_snr > snr, functools.partial(rung, snr))
    return trial.with_job(start=found.point).solved().after(found.steps)


def _for_rungs(trial: Trial, number: int) -> Trial:
    """The trial with no limits, fewer steps, and the random points of this climb."""
    joint = trial.route.recipe.method
    assert isinstance(joint, Joint)
    seed = joint.seed + (number << 52)
    joint = dataclasses.replace(joint, seed=seed, max_steps=min(joint.max_steps, RUNG_STEPS))
    return trial._replace(trace=False).with_job(limits=None).with_recipe(seed=seed, method=joint)


def _weakest_snr(job: Job, counts: Tensor) -> Tensor:
    return torch.where(counts, peak_snrs(job), torch.inf).amin(-1)
