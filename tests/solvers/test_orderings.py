"""The library against itself: an easier problem never gets a much worse answer.

`pytest tests/solvers/test_orderings.py --hypothesis-profile long` tries many more cases.
"""

import dataclasses
import functools

import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from support import solve

import risbf_torch as rb

INSTANCES = 5
TYPICAL_DB, WORST_DB = 0.3, 3.0
"""How much the median instance may lose, and any. Local optima differ, so neither can be 0."""

SURFACES = {
    "ideal": lambda users: None,
    "practical": lambda users: rb.surfaces.Practical(),
    "states": lambda users: rb.surfaces.States([1, -1]),
    "star": lambda users: rb.surfaces.STAR([user % 2 == 1 for user in range(users)]),
    "pairs": lambda users: rb.surfaces.Connected(2),
    "fours": lambda users: rb.surfaces.Connected(4),
    "active": lambda users: rb.surfaces.Active(1e-13),
}

MODELS = {
    "plain": {},
    "limits": {},
    "band": {},
    "strong user": {},
    "error": {"error_db": -20},
    "outage": {"error_db": -15},
    "two antennas": {"user_antennas": 2},
    "two streams": {"user_antennas": 2, "streams": 2},
}


@dataclasses.dataclass(frozen=True)
class Case:
    problem: str
    model: str
    surface: str
    groups: tuple
    antennas: int
    direct_loss_db: float
    ease_db: float  # the budget in dBW; for the least power, a third of it is taken off the target
    seed: int
    outage: float = 0.01

    def but(self, **changes):
        return dataclasses.replace(self, **changes)

    def channels(self):
        """Those with fewer antennas are the first columns of those with more."""
        sizes = {"antennas": 6, "ris": (4, 2), "group_sizes": self.groups, "direct_loss_db": self.direct_loss_db}
        scenario = rb.Scenario(**sizes, **MODELS[self.model])
        drawn = scenario.sample(INSTANCES, self.seed, fadings=2 if self.model == "band" else None)
        if self.model == "strong user":
            gain = torch.tensor([1e3] + [1.0] * (drawn.users - 1))[:, None]
            drawn = drawn.replace(direct=drawn.direct * gain, ris_user=drawn.ris_user * gain)
        return drawn.replace(direct=drawn.direct[..., : self.antennas], bs_ris=drawn.bs_ris[..., : self.antennas])

    def solved(self, start=None):
        efficiency = functools.partial(rb.utilities.energy_efficiency, circuit_power=1.0)
        joints = {"qos": rb.JointQoS, "mmf": rb.JointMMF, "rate": rb.JointRate}
        solver = joints.get(self.problem, functools.partial(rb.JointUtility, efficiency))(
            surface=SURFACES[self.surface](sum(self.groups)),
            shared_surface=self.model == "band",
            outage=self.outage if self.model == "outage" else None,
        )
        power = rb.from_db(self.ease_db)
        usual_db = -10 if "error_db" in MODELS[self.model] else 10  # an error caps the SINR
        target = {"qos": rb.from_db(usual_db - self.ease_db / 3), "efficiency": 0.0}.get(self.problem, 1.0)
        limits = rb.Limits(antenna=0.4 * power) if self.model == "limits" else None
        return solve(solver, self.channels(), target, power, start=start, limits=limits)

    def merit_db(self, start=None):
        """More is better. A tenth of a rate or an efficiency counts as about 1.2 dB."""
        solution = self.solved(start)
        assert (solution.status <= rb.Status.INFEASIBLE).all()
        value = solution.objective.double().reshape(INSTANCES, -1)
        if self.problem == "qos":
            return torch.where(solution.solved.reshape(INSTANCES, -1).all(-1), -rb.to_db(value.mean(-1)), -torch.inf)
        return rb.to_db(value).mean(-1) if self.problem == "mmf" else 3 * rb.to_db(value.mean(-1))


def cases(**fixed):
    """The quick profile keeps to sizes and budgets that take a second or so."""
    is_long = settings().max_examples > 25
    choices = {
        "problem": ["mmf", "rate", "qos", *["efficiency"] * is_long],
        "model": list(MODELS),
        "surface": ["ideal"] * 5 + ["practical", "star", "pairs", "active", *["states"] * is_long],
        "groups": [(2, 1), (1,), (5,), (1, 1), (2, 2), *[(1, 1, 1), (3, 3), (2, 2, 2)] * is_long],
        "antennas": [4, *[1, 2, 3] * is_long],
        "direct_loss_db": [20, 0, 30],
        "ease_db": [0, -30, 20, *[-10, 50] * is_long],
    }
    fields = {name: st.sampled_from(fixed.get(name, values)) for name, values in choices.items()}
    drawn = st.builds(Case, **fields, seed=st.integers(0, 10**6))
    return drawn.filter(lambda case: not (case.surface == "active" and case.model in ("error", "outage")))


def assert_no_worse(harder, easier):
    """Only the instances that the harder side solves say anything, so a case with none is an error in the test."""
    loss = (harder - easier)[harder > -torch.inf]
    assert len(loss) > 0
    assert loss.median() <= TYPICAL_DB
    assert loss.max() <= WORST_DB


seeded = settings(max_examples=settings().max_examples // 3, phases=[Phase.generate])


@seeded
@given(cases(), st.sampled_from([3, 20]))
def test_more_power_or_a_lower_target(case, decibels):
    assert_no_worse(case.merit_db(), case.but(ease_db=case.ease_db + decibels).merit_db())


@seeded
@given(cases(model=["outage"]))
def test_a_looser_outage(case):
    assert_no_worse(case.merit_db(), case.but(outage=0.1).merit_db())


@pytest.mark.parametrize(("smaller", "larger"), [("practical", "ideal"), ("ideal", "pairs"), ("pairs", "fours")])
@settings(seeded, max_examples=seeded.max_examples // 2)
@given(cases(surface=["ideal"]))
def test_a_surface_that_can_do_more(smaller, larger, case):
    assert_no_worse(case.but(surface=smaller).merit_db(), case.but(surface=larger).merit_db())


@seeded
@given(cases())
def test_another_antenna(case):
    assert_no_worse(case.merit_db(), case.but(antennas=case.antennas + 1).merit_db())


@seeded
@given(cases(), st.sampled_from([-20, 20]), st.sampled_from(["mmf", "rate"]), st.integers(0, 1))
def test_a_warm_start(case, decibels, problem, other_draw):
    start = case.but(problem=problem, ease_db=case.ease_db + decibels, seed=case.seed + other_draw).solved()
    assert_no_worse(case.merit_db(), case.merit_db(start))
