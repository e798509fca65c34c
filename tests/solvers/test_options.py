"""No option is ignored: it is honoured, or refused by name."""

import itertools
import re

import pytest
import torch
from support import ROOT, as_cascade, bands, gaussian, mimo, solve

import risbf_torch as rb
from risbf_torch import baselines


@pytest.mark.parametrize(
    ("solver", "name", "value"),
    [
        (rb.APSA.unrolled(2), "surface", rb.surfaces.Practical()),
        (rb.APSA.unrolled(2), "shared_surface", True),
        (rb.APSA.unrolled(2), "gradient_steps", 2),
        (rb.JointUtility(rb.utilities.sum_rate), "utility", rb.utilities.alpha_fairness),
        (rb.JointMMF(), "starts", 4),
        (rb.JointMMF(), "outage", 0.1),
    ],
)
def test_an_option_cannot_be_assigned(solver, name, value):
    before = getattr(solver, name)
    with pytest.raises(AttributeError, match=f"{name}: .* Make another {type(solver).__name__}"):
        setattr(solver, name, value)
    assert getattr(solver, name) is before


def test_a_subproblem_refuses_an_option_that_it_would_not_read():
    with pytest.raises(TypeError, match="phase_step: no effect"):
        rb.subproblems.qos_precoder(gaussian(), torch.ones(6) + 0j, 1.0, phase_step=1.0)


def stepped(**options):
    layers = rb.APSA.unrolled(2, **options)
    call = lambda *values, **named: layers.finish(layers.advance(layers.init(*values, **named)))  # noqa: E731
    call.objective = layers.objective
    return call


def ideal_design(surface=None, **options):
    return baselines.IdealDesignMMF(surface=surface or rb.surfaces.Practical(), **options)


MAKERS = {
    "joint solvers": [rb.JointMMF, rb.JointQoS],
    "`JointCustom`": [lambda **options: rb.JointCustom(lambda design: design.sinr, max_steps=2, starts=1, **options)],
    "`shared_power`": [lambda **options: rb.JointRate(1, shared_power=True, max_steps=5, **options)],
    "accelerated layers": [rb.APSA.pretrained, rb.AMBF.pretrained, rb.RateLayers.unrolled],
    "the paper's step, SciPy and CVXPY baselines": [
        lambda **options: rb.APSA.unrolled(2, "paper", **options),
        lambda **options: rb.AMBF.paper(max_rounds=1, **options),
        baselines.NonlinearMMF,
    ],
    "random phases, ideal design": [baselines.RandomRISMMF, ideal_design],
    "the baseline with no surface": [baselines.NoRISMMF],
    "`init`, `advance`, `finish`": [stepped],
}
OPTIONS = {
    "surface": rb.surfaces.Practical(),
    "shared_surface": True,
    "outage": 0.1,
    "phase_bits": 2,
    "gradient_steps": 2,
    "implicit_gradients": True,
}


def features(label):
    """The features that a heading of the table names."""
    return re.findall(r"`(\w+)`", label) or [{"a cascade": "cascade"}.get(label, "several antennas")]


def table():
    """Each cell that says a plain yes or no, once for each solver and feature of its row."""
    lines = re.search(r"(?m)(^\|.*\n)+", (ROOT / "docs/limits.md").read_text(encoding="utf-8"))[0].splitlines()
    (_, *columns), _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    for (label, *cells), (place, column) in itertools.product(rows, enumerate(columns)):
        verdict, (wanted,) = cells[place].partition(":")[0], features(column)
        ways = [(x, set()) for x in MAKERS[label]] if label in MAKERS else [(rb.JointMMF, {x}) for x in features(label)]
        for number, (make, own) in enumerate(ways if verdict in ("yes", "no") else ()):
            yield pytest.param(make, own | {wanted}, verdict, id=f"{label} {number}, {wanted}")


def call_with(make, wanted):
    channels = bands(1, 2) if "shared_surface" in wanted else gaussian(1)
    channels = mimo(2) if "several antennas" in wanted else channels
    channels = as_cascade(channels) if "cascade" in wanted else channels
    channels = channels.replace(error_variance=1e-3) if wanted & {"error_variance", "outage"} else channels
    solver = make(**{name: OPTIONS[name] for name in wanted & OPTIONS.keys()})
    return solve(solver, channels, 0.5, limits=rb.Limits(antenna=2.0) if "limits" in wanted else None)


@pytest.mark.parametrize(("make", "wanted", "verdict"), list(table()))
def test_the_table_of_options_that_go_together(make, wanted, verdict):
    if verdict == "yes":
        assert call_with(make, wanted).solved.all()
        return
    with pytest.raises(ValueError, match=r"do not go together|need a joint solver|one antenna") as refusal:
        call_with(make, wanted)
    assert all(name.split()[-1].removesuffix("s") in str(refusal.value) for name in wanted)
