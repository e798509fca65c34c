"""The quickest methods that we know for many users, in batched torch with closed-form gradients.

Each takes channels on three links and a budget, and returns a precoder and a reflection. None checks its input or
scores its answer, as a solver does.
"""

import torch
from torch import Tensor

import risbf_torch as rb
from risbf_torch.engine.phases import random_phases
from risbf_torch.engine.problem import BUDGET, Problem
from risbf_torch.jobs.arguments import make_job
from risbf_torch.methods.outer.descent import Evaluation, descend
from risbf_torch.methods.rate_openings import aimed_reflections
from risbf_torch.methods.soft_min import fairest_opening
from risbf_torch.model.metrics import phasor, squared, total_power
from risbf_torch.support.batches import joined, taken

TOLERANCE, MOST_STEPS = 1e-4, 32
"""A descent ends once its steps gain less than this share. More steps would only keep a batch waiting for a few."""


def scaled(channels: rb.Channels, power: float) -> Problem:
    """The links at a noise and a budget of 1."""
    job = make_job(channels, 1.0, power)
    return job.problem.scaled((power / job.noise).sqrt())


def spending(precoder: Tensor, power: float) -> Tensor:
    return precoder * (power / total_power(precoder)).sqrt()[:, None, None]


class Uplink:
    """The dual uplink of unicast users under some phases."""

    def __init__(self, links: Problem, phases: Tensor) -> None:
        self.links, self.leaving = links, links.outgoing * phasor(phases)[:, None]
        self.channel = links.direct + self.leaving @ links.incoming[:, 0]
        self.gram = self.channel @ self.channel.mH

    def send(self, amplitudes: Tensor) -> Tensor:
        """Let the users send at these amplitudes. Returns each one's mean squared error, `1 / (1 + SINR)`."""
        self.amplitudes = amplitudes
        weighted = self.gram * (amplitudes[..., None] * amplitudes[:, None])
        self.covariance = torch.linalg.inv_ex(weighted + torch.eye(weighted.shape[-1]))[0]
        return self.covariance.diagonal(0, -2, -1).real

    def receivers(self) -> Tensor:
        return (self.covariance * self.amplitudes[:, None]) @ self.channel

    def slopes(self, prices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The slopes of `Σ prices · errors` in the amplitudes and the phases, and the phases' inverse curvatures."""
        by_sent = -(self.covariance * prices[:, None]) @ self.receivers()
        by_channel = (by_sent * self.amplitudes[..., None]).conj().resolve_conj()
        pull = (self.leaving * (by_channel @ self.links.incoming[:, 0].mT)).sum(1)
        strength = squared(pull)
        softness = (4 * strength + strength.mean(-1, keepdim=True) + 1e-30).rsqrt()
        return 2 * (by_sent.conj() * self.channel).real.sum(-1), -2 * pull.imag, softness


def balanced(uplink: Uplink, powers: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A Newton step toward equal SINRs: the new powers, the log SINR that it predicts, and the errors' prices."""
    errors = uplink.send(powers.sqrt())
    variance = errors * (1 - errors)
    jacobian = (torch.diag_embed(errors) - squared(uplink.covariance)) / variance[..., None]
    inverse, levels = torch.linalg.inv_ex(jacobian)[0], (1 / errors - 1).log()
    shares = (powers[:, None] @ inverse)[:, 0]
    shares = shares / shares.sum(-1, keepdim=True)
    level = (shares * levels).sum(-1)
    moved = powers * (inverse @ (level[:, None] - levels)[..., None])[..., 0].clamp(-2, 2).exp()
    return moved / moved.sum(-1, keepdim=True), level, shares / variance


@torch.inference_mode()
def dual_max_min(channels: rb.Channels, power: float) -> tuple[Tensor, Tensor]:
    """Unicast max-min: Newton's method on the uplink's powers, inside L-BFGS on the phases."""

    def evaluate(links: Problem, phases: Tensor, near: Evaluation) -> Evaluation:
        uplink = Uplink(links, phases)
        powers, level, prices = balanced(uplink, balanced(uplink, near.found)[0])
        _, gradient, softness = uplink.slopes(prices)
        return Evaluation(phases, -level, gradient, powers, softness)

    links = scaled(channels, power)
    phases = random_phases(channels.elements, 0, links.direct).angle().expand(len(channels), -1)
    now = Evaluation(phases, phases, phases, torch.full(links.target.shape, 1 / channels.users))
    end = descend(evaluate, links, evaluate(links, phases, evaluate(links, phases, now)), MOST_STEPS, TOLERANCE).state
    uplink = Uplink(links, end.parameters)
    powers, level, _ = balanced(uplink, balanced(uplink, end.found)[0])
    uplink.send(powers.sqrt())
    beams = uplink.receivers().mH
    gain = squared(uplink.channel @ beams)
    own = torch.diag_embed(gain.diagonal(0, -2, -1) * (1 + (-level).exp()[:, None]))
    return spending(beams * torch.linalg.solve(own - gain, torch.ones_like(powers)).sqrt()[:, None], power), phasor(
        end.parameters
    )


@torch.inference_mode()
def dual_rate(channels: rb.Channels, power: float) -> tuple[Tensor, Tensor]:
    """The unicast sum rate: L-BFGS on the phases and the uplink's amplitudes, from the best of three aimed surfaces."""
    sizes, count = [channels.elements, channels.users], len(channels)

    def evaluate(links: Problem, parameters: Tensor, _: Evaluation | None = None) -> Evaluation:
        phases, amplitudes = parameters.split(sizes, -1)
        uplink, length = Uplink(links, phases), amplitudes.norm(dim=-1, keepdim=True)
        errors = uplink.send(amplitudes / length)
        rate = -errors.log().sum(-1)
        by_amplitudes, by_phases, softness = uplink.slopes(1 / (errors * rate[:, None]))
        radial = (by_amplitudes * uplink.amplitudes).sum(-1, keepdim=True)
        gradient = torch.cat([by_phases, (by_amplitudes - radial * uplink.amplitudes) / length], -1)
        softness = torch.cat([softness, (length**2 / (-2 * radial)).expand_as(amplitudes)], -1)
        return Evaluation(parameters, -rate.log(), gradient, errors, softness)

    links = scaled(channels, power)
    aimed = aimed_reflections(links, random_phases(channels.elements, 0, links.direct).expand(count, -1), 1.0)
    starts = torch.nn.functional.pad(torch.cat(aimed).angle(), (0, channels.users), value=1)
    side_by_side = joined([links] * len(aimed))
    race = descend(evaluate, side_by_side, evaluate(side_by_side, starts), 3, TOLERANCE).state
    best = taken(race, race.loss.view(-1, count).argmin(0) * count + torch.arange(count))
    phases, amplitudes = descend(evaluate, links, best, MOST_STEPS, TOLERANCE).state.parameters.split(sizes, -1)
    uplink = Uplink(links, phases)
    errors = uplink.send(amplitudes / amplitudes.norm(dim=-1, keepdim=True))
    return spending(uplink.receivers().mH * errors.rsqrt()[:, None], power), phasor(phases)


@torch.inference_mode()
def first_order(channels: rb.Channels, power: float) -> tuple[Tensor, Tensor]:
    """Multicast max-min by gradient ascent on a soft minimum alone: 500 steps from each of four points."""
    reflection, precoder, *_ = fairest_opening(scaled(channels, power / BUDGET), None, range(4), 500)
    return spending(precoder, power).to(channels.dtype), reflection.sgn()
