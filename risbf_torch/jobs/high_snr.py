"""Answers at an SNR beyond the one that the loops are given, which a `Ceiling` holds down.

Up there the best phases and beams no longer change, but for the depth of the nulls. So the answer for a lower power
serves, once each beam has lost the little that still reaches the other groups. An orthogonal projection does that to
the last digit, where the loops' Gram matrices have only half of them.
"""

import torch
from torch import Tensor

from risbf_torch.engine.problem import Job, Problem
from risbf_torch.engine.settings import Ceiling
from risbf_torch.engine.steps.scaling import Scored, by_stream, peak_gains, under_ceiling, user_gains
from risbf_torch.jobs.amplification import as_passive
from risbf_torch.jobs.results import Outcome
from risbf_torch.jobs.scoring import Outage, by_slices, score, slice_size
from risbf_torch.model.metrics import squared
from risbf_torch.model.system import Reception
from risbf_torch.model.units import to_db
from risbf_torch.objectives.base import Objective
from risbf_torch.support.batches import detached, replaced, taken
from risbf_torch.support.transforms import is_differentiated
from risbf_torch.support.warning import warn

CLEAR = 1e5
"""An instance with no SINR as large as this is limited by noise or by interference that no beam can avoid."""

SERVED = 1e2
"""The SINR from which a user is taken to lie in the nulls of the other beams."""

LEAK = 1e-3
"""The part of a beam's power up to which a component is a leak, and is taken out."""

OUTER_CEILING = Ceiling(highest=1e8, lowest=1e6)
"""The outer loop's, which leaves a descent room to raise the SNR before the engine's ceiling."""

NEAR_CEILING = 100
"""Nulls are deepened from this factor under a ceiling on, since the ceiling is for an estimate of the SNR."""

HIGHEST_OUTAGE_SNR = 1e13
"""The SNR up to which the law of an outage is computed well."""


def under_outer_ceiling(job: Job) -> Job:
    """Hold a `cleaned` job's SNRs to the outer loop's ceiling, as `normalise` does for the engine."""
    if job.power is None:
        return job
    most = job.most_power
    power, noise = by_slices(_lowered, job._replace(power=most))
    return job._replace(power=power, noise=noise, limits=job.limits and job.limits.scaled(power / most))


def peak_snrs(job: Job) -> Tensor:
    """About each stream's SNR if its user had the whole budget, and a surface that is free were aligned to it."""
    passive = as_passive(job)
    if job.reflection is None:
        gains = peak_gains(*user_gains(passive.problem), job.problem.outgoing.shape[-1])
    else:
        system = job.system()
        gains = squared(system.channel(system.leaving(job.reflection)).to(torch.cdouble)).sum(-1)
    return by_stream(job, gains) * job.most_power[..., None] / passive.noise


def _lowered(job: Job) -> tuple[Tensor, Tensor]:
    """The power and the noise that hold the SNRs to the outer loop's ceiling."""
    lowered, raised = under_ceiling(peak_snrs(job), job.problem.present, OUTER_CEILING)
    return job.budget / lowered, job.noise + as_passive(job).noise * (raised - 1)


def with_deeper_nulls(
    job: Job, objective: Objective, outcome: Outcome, ceiling: Ceiling, outage: float | None
) -> Outcome:
    """Project the precoders of the instances with a high SNR, where that gains. It reads from the device.

    Any other instance keeps its precoder, and with that its gradient.
    """
    scores = outcome.scores
    is_clear = (scores.sinr.amax(-1) >= CLEAR) & outcome.is_sound
    if not is_clear.any():
        return outcome
    constants = detached((job._replace(start=None, schedule=None, columns=None), scores))
    highest, is_stuck = 0.0, False
    for places in is_clear.nonzero()[:, 0].split(slice_size(job)):
        part, found = taken(constants, places)
        channel = _stream_channel(part, found)
        snr = squared(channel).sum(-1).amax(-1) * found.power
        has_high_snr = snr >= ceiling.highest / NEAR_CEILING
        if not has_high_snr.any():
            continue
        highest = max(highest, float(snr.max()))
        is_stuck = is_stuck or bool(((snr > ceiling.highest) & has_nulls_by_alignment(part.problem, found.sinr)).any())
        precoder = _without_leaks(channel, found.precoder.to(torch.cdouble), part.problem.own, found.sinr >= SERVED)
        deepened = score(part, objective, found.reflection, precoder, None if outage is None else Outage(outage))
        gains = has_high_snr & deepened.feasible & (deepened.objective > objective.clearly_above(found.objective))
        if is_differentiated(scores.objective) and gains.any():
            warn_of_lost_gradients()
        scores = replaced(scores, places[gains], taken(deepened, gains))
    _warn_beyond_precision(highest, scores.precoder.dtype, outage)
    if is_stuck and (job.reflection is None or job.user_antennas > 1):
        warn(
            f"the users outnumber the antennas at an SNR over {to_db(ceiling.highest):.0f} dB. The surface is "
            "designed for that SNR and no higher. The answer is valid, but its SINR may be lower than it could be"
        )
    return outcome._replace(scores=scores)


def deep_nulls(problem: Problem, sinr: Tensor) -> Tensor:
    """How many `CLEAR` users lie in the nulls of each beam that is in use, `[batch, groups]`."""
    is_in_use = (problem.own & (sinr >= 1)[..., None]).any(-2)
    return (~problem.own & (sinr >= CLEAR)[..., None]).sum(-2) * is_in_use


def has_nulls_by_alignment(problem: Problem, sinr: Tensor) -> Tensor:
    """Whether some beam has more deep nulls than the antennas can make. The surface or the combiners make the rest."""
    return (deep_nulls(problem, sinr) >= problem.direct.shape[-1]).any(-1)


def _stream_channel(job: Job, scores: Scored) -> Tensor:
    """The channel from the antennas to the streams, over the amplitude of their noise."""
    system = job.system().double()
    leaving = system.leaving(scores.reflection.to(torch.cdouble))
    rows = system.over_noise(system.channel(leaving))
    element_noise = system.element_noise(leaving)
    combiners = system.best_combiners(Reception(rows @ scores.precoder.to(torch.cdouble), None, element_noise))
    if combiners is not None:
        combiners = torch.nn.functional.normalize(combiners, dim=-1, eps=torch.finfo(torch.double).tiny)
    return Reception(rows, None, element_noise).through(combiners)


def _without_leaks(channel: Tensor, precoder: Tensor, own: Tensor, is_served: Tensor) -> Tensor:
    """Each beam without its small components along the channels of the other groups' served users.

    A beam that serves nobody loses all of those components.
    """
    directions = torch.nn.functional.normalize(channel, dim=-1, eps=torch.finfo(torch.double).tiny)
    is_disturbed = (is_served[..., None] & ~own).mT  # [batch, beams, users]
    _, strengths, basis = torch.linalg.svd(directions[:, None] * is_disturbed[..., None], full_matrices=False)
    beams = precoder.mT[..., None]  # [batch, beams, antennas, 1]
    is_small = squared(basis @ beams) <= LEAK * squared(beams).sum(-2, keepdim=True)
    is_idle = ~(own & is_served[..., None]).any(-2)[..., None, None]
    is_leak = (is_small | is_idle) & (strengths[..., None] > 1e-12)
    return (beams - basis.mH @ (is_leak * (basis @ beams)))[..., 0].mT


def warn_of_lost_gradients() -> None:
    warn(
        "some instances pass back no gradient, because it would be wrong at their very high SINR. A joint solver's "
        "objective still has a gradient if you leave out gradient_steps and implicit_gradients, unless the users "
        "outnumber the antennas"
    )


def _warn_beyond_precision(snr: float, dtype: torch.dtype, outage: float | None) -> None:
    """Warn of an SNR at which rounding the precoder to its dtype fills the nulls again."""
    limit = 0.1 / torch.finfo(dtype).eps ** 2
    if outage is not None:
        limit = min(limit, HIGHEST_OUTAGE_SNR)
    if snr > limit:
        remedy = " If it is right, pass channels in double precision." * (dtype == torch.cfloat)
        warn(
            f"noise_power: the SNR is over {to_db(limit):.0f} dB, where rounding errors are about as large as the "
            f"noise. The noise is probably in the wrong unit: it must be linear, and in the unit of the power.{remedy}"
        )
