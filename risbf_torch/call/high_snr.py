"""Answers at an SNR beyond the one that the loops are given, which a `Ceiling` holds down.

Up there the best phases and beams no longer change, but for the depth of the nulls. So the answer for a lower power
serves, once each beam has lost the little that still reaches the other groups. An orthogonal projection does that to
the last digit, where the loops' Gram matrices have only half of them.
"""

import torch
from torch import Tensor

from risbf_torch.call.prepare import cleaned
from risbf_torch.call.settle import Outage, by_slices, settle, slice_size
from risbf_torch.engine.batches import each, taken
from risbf_torch.engine.problem import Goal, Job
from risbf_torch.engine.settings import Ceiling
from risbf_torch.engine.steps.scaling import lowering, peak_gains, raising, user_gains
from risbf_torch.model.metrics import squared
from risbf_torch.model.solution import Solution, Status
from risbf_torch.model.system import Reception
from risbf_torch.model.units import to_db
from risbf_torch.support.warning import warn

CLEAR = 1e5
"""An instance with no SINR as large as this is limited by noise or by interference that no beam can avoid."""

SERVED = 1e2
"""The SINR from which a user is taken to lie in the nulls of the other beams."""

LEAK = 1e-3
"""The part of a beam's power up to which a component is a leak, and is taken out."""

OUTER_CEILING = Ceiling(loudest=1e8, quietest=1e6)
"""The outer loop's. Its gradients rest on how deep each null is, which a precoder's tolerance blurs at a higher SNR."""

HEADROOM = 100
"""Nulls are deepened from this factor under a ceiling on, since the ceiling is for an estimate of the SNR."""

LEAST_GAIN = 1e-3
"""In bit/s/Hz, or as a share of the SINR. For less, an instance keeps its precoder, and with that its gradient."""

LOUDEST_OUTAGE = 1e13
"""The SNR up to which the law of an outage is computed well."""


def under_outer_ceiling(job: Job) -> Job:
    """As `normalise` does for the engine. The job is `cleaned`."""
    if job.power is None:
        return job
    power, noise = by_slices(_quieter, job)
    return job._replace(power=power, noise=noise)


def _quieter(job: Job) -> tuple[Tensor, Tensor]:
    """The power and the noise that hold the SNRs to the outer loop's ceiling."""
    assert job.power is not None
    system = job.system()

    def by_stream(gains: Tensor) -> Tensor:
        """A user's, over all of its antennas."""
        by_user = gains.unflatten(-1, (system.users, -1)).sum(-1)
        return by_user.repeat_interleave(job.noise.shape[-1] // system.users, -1)

    gains = by_stream(peak_gains(*user_gains(job.problem), system.outgoing.shape[-1]))
    hiss = by_stream(squared(system.outgoing).sum(-1)) * (system.surface.noise() or 0.0)
    all_noise = job.noise + hiss
    peaks = gains * job.power[..., None] / all_noise
    lowered = lowering(peaks, job.problem.present, OUTER_CEILING)
    added = all_noise * (raising(peaks / lowered[..., None], OUTER_CEILING) - 1)
    return job.power / lowered, job.noise + added


def with_deeper_nulls(job: Job, goal: Goal, solution: Solution, ceiling: Ceiling, outage: float | None) -> Solution:
    """Each instance of a high SNR keeps the better of its precoder and the projected one. It reads from the device."""
    if job.power is None or solution.sinr.max() < CLEAR:
        return solution
    is_clear = (solution.sinr.amax(-1) >= CLEAR) & (solution.status < Status.INFEASIBLE)
    if not is_clear.any():
        return solution
    constant_job = each(Tensor.detach, job._replace(start=None))
    constant_solution = solution.map(Tensor.detach)
    loudest = 0.0
    for places in is_clear.nonzero()[:, 0].split(slice_size(job)):
        part, _ = cleaned(taken(constant_job, places))
        found = constant_solution[places]
        channel = _stream_channel(part, found)
        snr = squared(channel).sum(-1).amax(-1) * found.power
        is_loud = snr >= ceiling.loudest / HEADROOM
        if is_loud.any():
            loudest = max(loudest, float(snr.max()))
            is_better, deepened = _deepened(part, goal, found, channel, outage)
            is_taken = is_loud & is_better
            solution = _with_rows(solution, places[is_taken], taken(deepened, is_taken))
    _warn_beyond_precision(loudest, solution.precoder.dtype, outage)
    return solution


def _deepened(
    job: Job, goal: Goal, found: Solution, channel: Tensor, outage: float | None
) -> tuple[Tensor, dict[str, Tensor]]:
    """Whether the projected precoder is better `[batch]`, and the fields of the solution that it changes."""
    precoder = _without_leaks(channel, found.precoder.to(torch.cdouble), job.problem.own, found.sinr >= SERVED)
    scored, combiners = settle(job, goal, found.reflection, precoder, None if outage is None else Outage(outage))
    enough = found.objective + LEAST_GAIN if goal == Goal.RATE else found.objective * (1 + LEAST_GAIN)
    is_better = scored.feasible & (scored.objective > enough)
    return is_better, scored._asdict() | ({} if combiners is None else {"combiners": combiners})


def _with_rows(solution: Solution, places: Tensor, changes: dict[str, Tensor]) -> Solution:
    tensors = solution.tensors()
    for name, values in changes.items():
        tensors[name] = tensors[name].index_copy(0, places, values)
    return Solution.from_tensors(tensors)


def _stream_channel(job: Job, solution: Solution) -> Tensor:
    """From the antennas to the streams, over the amplitude of their noise."""
    system = job.system().double()
    leaving = system.leaving(solution.reflection.to(torch.cdouble))
    rows = system.over_noise(system.channel(leaving))
    hiss = system.hiss(leaving)
    combiners = system.best_combiners(Reception(rows @ solution.precoder.to(torch.cdouble), None, hiss))
    if combiners is not None:
        combiners = torch.nn.functional.normalize(combiners, dim=-1, eps=torch.finfo(torch.double).tiny)
    return Reception(rows, None, hiss).through(combiners)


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


def _warn_beyond_precision(snr: float, dtype: torch.dtype, outage: float | None) -> None:
    """Rounding the precoder to its dtype fills the nulls again."""
    limit = 0.1 / torch.finfo(dtype).eps ** 2
    if outage is not None:
        limit = min(limit, LOUDEST_OUTAGE)
    if snr > limit:
        remedy = " If it is right, pass channels in double precision." * (dtype == torch.cfloat)
        warn(
            f"noise_power: the SNR is over {to_db(limit):.0f} dB, where rounding is about as loud as the noise. The "
            f"noise is probably in the wrong unit: it must be linear, and in that of the power.{remedy}"
        )
