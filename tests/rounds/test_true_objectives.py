"""Each utility's and outage's `objective`, found again from the returned tensors in NumPy."""

import functools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import channel_matrix, gaussian, true_sinr

import risbf_torch as rb
from risbf_torch.utilities import alpha_fairness, energy_efficiency, sum_rate

OUTAGE = 0.1
UTILITIES = {
    "rate": (sum_rate, lambda rates, power: rates.sum()),
    "efficiency": (energy_efficiency, lambda rates, power: rates.sum() / (power / 0.4 + 0.1)),
    "mean": (functools.partial(alpha_fairness, alpha=0), lambda rates, power: rates.mean()),
    "proportional": (alpha_fairness, lambda rates, power: rates.prod() ** (1 / len(rates))),
    "harmonic": (functools.partial(alpha_fairness, alpha=2), lambda rates, power: 1 / (1 / (rates + 1e-99)).mean()),
}
PLAIN = {
    rb.JointRate: UTILITIES["rate"][1],
    rb.JointMMF: lambda rates, power: 2 ** rates.min() - 1,
}


def simulated_sinr(channels, found):
    """The SINR that each user of the one instance falls under in a share `OUTAGE` of many draws of the error."""
    rows, precoder = channel_matrix(channels[0], found.reflection[0]), found.precoder[0].numpy()
    errors = np.random.default_rng(0).normal(size=(40_000, *rows.shape, 2)) @ [1, 1j]
    gain = np.abs((rows + errors * np.sqrt(channels.error_variance.max().item() / 2)) @ precoder) ** 2
    signal = gain[:, range(channels.users), channels.groups]
    return np.quantile(signal / (gain.sum(-1) - signal + 1), OUTAGE, axis=0)


@given(
    problem=st.sampled_from([*UTILITIES, *PLAIN]),
    groups=st.sampled_from([(0, 0, 1), (0, 1, 2), (0, 1, 1, 2)]),
    outage=st.sampled_from([OUTAGE, None]),
    last_is_absent=st.booleans(),
    starts_with_a_group_off=st.booleans(),
    seed=st.integers(0, 10**6),
)
def test_the_objective_is_that_of_the_returned_tensors(
    problem, groups, outage, last_is_absent, starts_with_a_group_off, seed
):
    present = np.arange(len(groups)) < len(groups) - last_is_absent
    channels = gaussian(1, groups=groups, seed=seed).replace(present=present, error_variance=outage and 0.1)
    start = rb.JointRate()(channels, 20.0, np.arange(max(groups) + 1.0).clip(0, 1)[::-1].copy())
    if problem in PLAIN:
        solver, rescored = problem(outage=outage), PLAIN[problem]
    else:
        solver, rescored = rb.JointUtility(UTILITIES[problem][0], outage=outage), UTILITIES[problem][1]
    found = solver(channels, 20.0, start=start if starts_with_a_group_off else None)

    sinr = simulated_sinr(channels, found) if outage else true_sinr(channels, found)[0]
    members = [present & (np.array(groups) == group) for group in set(groups)]
    rates = np.log2([1 + sinr[users].min() for users in members if users.any()])
    right = rescored(rates, np.linalg.norm(found.precoder) ** 2)
    assert found.objective.item() == pytest.approx(right, rel=0.03 if outage else 1e-6)


@pytest.mark.parametrize("case", ["outage", "a start with a group off", "that start, tracked"])
def test_fairness_serves_every_group(case):
    outage = 0.05 if case == "outage" else None
    channels = rb.Scenario(antennas=8, ris=(4, 4), error_db=outage and -20).sample(6, seed=2)
    start = None if outage else rb.JointRate()(channels, 0.1, [1.0, 0.0])
    found = rb.JointUtility(alpha_fairness, 1 if "tracked" in case else None, outage=outage)(channels, 0.1, start=start)
    even = (1 + rb.JointMMF(outage=outage)(channels, 0.1).objective).log2()
    assert (found.objective / even).mean() > (0.9 if "tracked" in case else 0.99)
    assert (found.sinr > 1).all()


@pytest.mark.parametrize("dtype", [torch.double, torch.float])
def test_a_utility_can_tell_a_group_that_is_off_from_one_with_no_user(dtype):
    class Counting(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.weight = torch.nn.Parameter(torch.ones((), dtype=dtype), requires_grad=False)

        def forward(self, sinr, power):
            return self.weight * sinr.log1p().sum(-1) + 100 * (sinr == 0).sum(-1)

    channels = gaussian(2, antennas=1, groups=(0, 1, 2)).replace(error_variance=0.1, present=[True, True, False])
    found = rb.JointUtility(Counting(), outage=OUTAGE)(channels, 20.0)
    assert (found.sinr[:, :2].amin(-1) < 1e-3).all()
    assert (found.objective // 100).tolist() == [1, 1]
