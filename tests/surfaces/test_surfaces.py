"""Other kinds of surface, against closed forms, brute force and arithmetic of their own."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import (
    JOINTS,
    SURFACES,
    aligned_gain,
    as_cascade,
    assert_slope_matches_finite_differences,
    bands,
    gaussian,
    is_qos,
    merit,
    phases,
    solve,
    surface_truth,
)
from torch.nn.functional import pad

import risbf_torch as rb
import risbf_torch.baselines
from risbf_torch.surfaces import STAR, Active, Connected, Practical, States, Surface

every_surface = pytest.mark.parametrize("name", SURFACES)
in_turn = pytest.mark.parametrize(("name", "joint"), [*zip(SURFACES, itertools.cycle(JOINTS))])


class Tiles(Surface):
    def start(self, ideal):
        return ideal.unflatten(-1, (-1, 2)).sum(-1).angle()

    def reflection(self, parameters):
        return (1j * parameters).exp().repeat_interleave(2, -1)


@pytest.mark.parametrize(
    ("surface", "joint"),
    [(Connected(1), rb.JointQoS), (Practical(least=1), rb.JointRate), (STAR([True] * 3), rb.JointMMF)],
)
def test_special_cases_are_the_ideal_surface(surface, joint):
    channels = gaussian()
    found = solve(joint(3, surface=surface, tolerance=1e-8), channels)
    torch.testing.assert_close(found.objective, solve(joint(3, tolerance=1e-8), channels).objective, rtol=1e-5, atol=0)


@pytest.mark.parametrize("reciprocal", [True, False])
def test_one_link_under_a_fully_connected_surface(reciprocal):
    channels = gaussian(antennas=1, groups=[0])
    best = (
        channels.direct.abs().flatten() + channels.ris_user.norm(dim=(1, 2)) * channels.bs_ris.norm(dim=(1, 2))
    ) ** 2
    found = rb.JointMMF(surface=Connected(6, reciprocal), tolerance=1e-9)(channels, 1.0)
    torch.testing.assert_close(found.objective, best, rtol=1e-6, atol=0)
    assert (best > 1.01 * aligned_gain(channels)).all()


@pytest.mark.parametrize("most", [None, 1.5])
def test_one_active_element_against_a_scan_of_its_gain(most):
    channels = gaussian(antennas=1, elements=1, groups=[0])
    direct, inward, outward = (link.abs().flatten(1) for link in channels.links.values())
    gain = torch.linspace(0, most or 12, 20001).double()
    sent = (20 - 0.1 * gain**2) / (1 + (gain * inward) ** 2)
    best = (sent * (direct + gain * inward * outward) ** 2 / (1 + 0.1 * (gain * outward) ** 2)).amax(1)
    solver = {"surface": Active(0.1, most), "tolerance": 1e-9}
    torch.testing.assert_close(rb.JointMMF(**solver)(channels, 20.0).objective, best, rtol=1e-5, atol=0)
    torch.testing.assert_close(rb.JointQoS(**solver)(channels, best[:, None]).power, 20 + 0 * best, rtol=1e-5, atol=0)


def test_an_active_surface_whose_noise_at_full_amplitude_would_exceed_the_budget():
    found = rb.JointMMF(surface=Active(1.0))(gaussian(), 0.1)
    assert (found.objective > 0.999 * rb.JointMMF()(gaussian(), 0.1, reflection=0 * phases(6)).objective).all()


def test_states_against_brute_force():
    channels, surface = gaussian(6, elements=4, direct=False), SURFACES["states"]
    every = torch.tensor([*itertools.product(surface.values, repeat=4)], dtype=torch.cdouble)
    scores = rb.JointMMF()(channels[:, None], 50.0, reflection=every).objective
    found = rb.JointMMF(surface=surface)(channels, 50.0)
    differing = (every != found.reflection[:, None]).sum(-1)
    torch.testing.assert_close(found.objective, (scores * (differing <= 1)).amax(1), rtol=1e-3, atol=0)
    assert (found.objective > 0.999 * scores.amax(1)).sum() >= 4


def test_it_does_not_stall_at_kinks_where_users_outnumber_antennas():
    """On the merged cascade the engine levels all users in one step, so it finds whatever gain is left."""
    channels = gaussian(6, antennas=2, elements=100, groups=[0] * 8)
    channels = channels.replace(ris_user=10 * channels.ris_user)
    merged = as_cascade(channels)
    merged = merged.replace(cascade=merged.cascade.unflatten(2, (-1, 2)).sum(3))
    found = solve(rb.JointMMF(surface=Tiles()), channels)
    further = solve(rb.JointMMF(), merged, start=(found.reflection[:, ::2], found.precoder))
    assert rb.to_db(further.objective / found.objective).mean() < 0.03


@in_turn
def test_what_a_solution_says_is_true(name, joint):
    """In single precision and in watts, with an absent user, a fault, and a neighbour that neither touches."""
    channels, solver = gaussian(dtype=torch.cfloat), joint(surface=SURFACES[name], openings=2)
    alone = solve(solver, channels[2:])
    channels.bs_ris[1, 0, 0] = channels.ris_user[0, 1, 0] = torch.nan
    channels = channels.replace(present=torch.tensor([[True, False, True], [True] * 3, [True] * 3]))
    found = solve(solver, channels, trace=True)
    assert found.status.tolist() == [rb.Status.CONVERGED, rb.Status.NON_FINITE, rb.Status.CONVERGED]
    assert found.feasible.tolist() == [True, False, True]
    assert found.sinr[0, 1] == 0
    torch.testing.assert_close(found.objective[2:], alone.objective, rtol=2e-3, atol=0)

    sinr, power, is_valid = surface_truth(name, channels[2], found[2])
    assert is_valid
    assert sinr.min() >= 2 if is_qos(solver) else power <= 5
    np.testing.assert_allclose([*found.sinr[2], found.power[2]], [*sinr, power], rtol=1e-5)
    torch.testing.assert_close(
        rb.sinr(channels, found.precoder, found.reflection, surface=solver.surface)[2], found.sinr[2]
    )
    curve = found.trace["objective"][2]
    curve = curve[~curve.isnan()]
    is_descent = name != "practical"  # the accelerated step may lose a little on its way
    assert not is_descent or (curve.diff() * (-1 if is_qos(solver) else 1) >= 0).all()
    assert name == "states" or curve[-1].item() == pytest.approx(found.objective[2].item(), rel=1e-3)


@in_turn
def test_warm_starts_and_a_fixed_reflection(name, joint):
    channels, solver = gaussian(2), joint(surface=SURFACES[name], openings=2)
    cold = solve(solver, channels)
    warm = solve(solver, channels, start=cold)
    assert (merit(joint, warm.objective[:, None]) > merit(joint, cold.objective[:, None]) - 1e-4).all()
    assert name == "states" or warm.iterations.max() <= 8
    fixed = solve(solver, channels, reflection=cold.reflection)
    assert torch.equal(fixed.reflection, cold.reflection)
    torch.testing.assert_close(fixed.objective, cold.objective, rtol=1e-3, atol=0)
    wrong = solve(solver, channels, reflection=4 * cold.reflection / cold.reflection.abs().amax())
    assert not wrong.feasible.all()
    assert (wrong.status[~wrong.feasible] == rb.Status.INFEASIBLE).all()


def test_a_surface_that_is_also_a_module_is_used():
    surface = type("Learned", (Tiles, torch.nn.Module), {})()
    found = solve(rb.JointMMF(surface=surface, openings=1), gaussian(1))
    assert torch.equal(found.reflection[:, ::2], found.reflection[:, 1::2])


def test_the_ideal_design_can_start_a_surface_of_another_shape():
    channels = gaussian()
    ideal = solve(rb.JointMMF(), channels)
    assert (solve(rb.JointMMF(surface=Connected(3)), channels, start=ideal).objective > ideal.objective).all()


@pytest.mark.parametrize("name", ["practical", "star"])
def test_a_cascade_gives_what_its_links_give(name):
    solver = rb.JointMMF(surface=SURFACES[name], tolerance=1e-8, openings=1)
    found = [solve(solver, form(gaussian(2))).objective for form in (as_cascade, lambda x: x)]
    torch.testing.assert_close(*found, rtol=1e-5, atol=0)


@pytest.mark.parametrize(("name", "joint"), [("connected", rb.JointQoS), ("active", rb.JointRate)])
def test_a_shared_surface_serves_the_mean(name, joint):
    channels, surface = bands(1, 3), SURFACES[name]
    found = solve(joint(surface=surface, shared_surface=True, openings=2), channels)
    assert found.feasible.all()
    assert torch.equal(found.reflection, found.reflection[:, :1].expand_as(found.reflection))
    own = solve(joint(surface=surface, openings=2), channels)
    borrowed = solve(joint(surface=surface), channels, reflection=own.reflection[:, :1])
    assert merit(joint, borrowed.objective) < merit(joint, found.objective) < merit(joint, own.objective)


@pytest.mark.parametrize(("name", "joint"), [*zip(["active"] * 3, JOINTS, strict=True), ("connected", rb.JointQoS)])
def test_the_objectives_gradient_matches_finite_differences(name, joint):
    channels, solver = gaussian(1), joint(surface=SURFACES[name], tolerance=1e-11, openings=1)
    start, turn = solve(solver, channels), phases(*channels.bs_ris.shape)

    def objective(x):
        moved = channels.replace(bs_ris=channels.bs_ris + x * turn, direct=channels.direct * (1 - x), noise_power=1 + x)
        return solve(
            solver, moved, 2 + x * torch.arange(2 if joint is rb.JointRate else 3), 5 + x, start=start
        ).objective

    assert_slope_matches_finite_differences(objective, 1e-3)


def test_in_inference_mode_and_under_torch_func():
    channels, solver = gaussian(2), rb.JointMMF(surface=Tiles(), openings=1)
    budgets = torch.tensor([2.0, 5.0], dtype=torch.double, requires_grad=True)
    plain = solver(channels[0], budgets).objective
    with torch.inference_mode():
        torch.testing.assert_close(solver(gaussian(2)[0], [2.0, 5.0]).objective, plain.detach())
    slopes = torch.func.vmap(torch.func.grad(lambda power: solver(channels[0], power).objective))(budgets.detach())
    torch.testing.assert_close(slopes, torch.autograd.grad(plain.sum(), budgets)[0])


@every_surface
@settings(max_examples=5)
@given(seed=st.integers(0, 1000))
def test_any_parameters_give_a_reflection_that_the_surface_has_and_resumes(name, seed):
    surface = SURFACES[name]
    parameters = surface.start(phases(2, 6, seed=seed))
    parameters = parameters + torch.randn(parameters.shape, generator=torch.Generator().manual_seed(seed))
    reflection = surface.reflection(parameters)
    if name == "states":
        reflection = surface.choices(reflection)[..., seed % 3]
    assert surface.holds(reflection).all()
    torch.testing.assert_close(
        surface.reflection(surface.resume(reflection)), reflection, rtol=0, atol=0.01 if name == "states" else 1e-7
    )


@pytest.mark.parametrize(
    ("method", "body", "message"),
    [
        ("start", lambda ideal: ideal, "start must give a real tensor"),
        ("start", lambda ideal: ideal.angle().flatten(), "start must give the shape"),
        ("reflection", lambda x: (1j * x).exp(), r"must give the shape \[3, 1, 6\], got \[3, 1, 3\]"),
        ("reflection", lambda x: x.repeat_interleave(2, -1), "must give a complex tensor"),
        ("reflection", lambda x: Tiles().reflection(x.log()), "reflection gave NaN"),
        ("reflection", lambda x: Tiles().reflection(x.detach()), "no gradient"),
        ("reflection", lambda x: Tiles().reflection(x.round()), "no gradient"),
        ("reflection", lambda x: Tiles().reflection(x + (0 * x).sqrt()), "gradient gave NaN"),
    ],
)
def test_a_mistake_in_a_users_surface_is_named(method, body, message):
    faulty = type("Mine", (Tiles,), {method: staticmethod(body)})
    with pytest.raises((TypeError, ValueError), match=f"surface: Mine.*{message}"):
        rb.JointMMF(surface=faulty())(gaussian(), 1.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rb.JointMMF(surface=Practical), "the class Practical"),
        (lambda: rb.JointMMF(surface=Practical(), phase_bits=2), "surface and phase_bits"),
        (lambda: rb.JointMMF(surface=Practical(), implicit_gradients=True), "implicit_gradients and surface"),
        (lambda: rb.APSA.pretrained("paper", surface=Practical()), "surface and APSA"),
        (lambda: solve(rb.JointMMF(surface=Connected(4)), gaussian()), "divisor of the 6 elements"),
        (lambda: solve(rb.JointMMF(surface=Active(1.0)), as_cascade(gaussian())), "needs bs_ris and ris_user"),
        (lambda: solve(rb.JointMMF(surface=STAR([True])), gaussian()), "each of 3 users"),
        (lambda: solve(rb.JointMMF(surface=SURFACES["star"]), gaussian(), reflection=phases(6)), "reflection"),
        (
            lambda: rb.baselines.QoS2MMF(rb.JointQoS(surface=Practical())),
            "QoS2MMF does not take a solver with a surface",
        ),
        (lambda: Practical(offset=77.4), "radians"),
        (lambda: States([1.0]), "2 to 256"),
    ],
)
def test_what_does_not_go_together_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize("name", ["practical", "states", "star"])
def test_baselines_stay_on_the_surface_and_behind_the_design(name):
    channels, surface = gaussian(4, elements=12, direct=False), SURFACES[name]
    solvers = rb.baselines.RandomRISMMF, rb.baselines.IdealDesignMMF, rb.JointMMF
    found = [solve(solver(surface=surface), channels) for solver in solvers]
    assert all(solution.feasible.all() for solution in found)
    random, ideal, designed = (solution.objective.log().mean() for solution in found)
    assert random < ideal < designed
    if name == "practical":
        torch.testing.assert_close(found[1].reflection.sgn(), solve(rb.JointMMF(), channels).reflection)


def test_the_precoder_under_a_fixed_reflection_ends_as_converged():
    solver = rb.JointMMF(surface=rb.surfaces.Practical())
    found = solver(gaussian(), 5.0, reflection=solver(gaussian(), 5.0).reflection)
    assert (found.status == rb.Status.CONVERGED).all()


@pytest.mark.parametrize("joint", [rb.JointMMF, rb.JointRate])
@pytest.mark.parametrize("power", [1e-12, 1e-3])
def test_an_active_surface_turns_down_under_a_tiny_budget(joint, power):
    channels, solver = gaussian(), joint(surface=rb.surfaces.Active(0.1))
    off = joint()(channels, power, reflection=torch.zeros(6, dtype=torch.cdouble)).objective
    loud = solver(channels, 100.0)
    for start in (None, loud, loud.reflection):
        found = solver(channels, power, start=start)
        assert found.solved.all()
        assert (found.objective > 0.99 * off).all()
    assert (solve(solver, channels, 1.0, power, reflection=loud.reflection).status == rb.Status.INFEASIBLE).all()


@pytest.mark.parametrize("values", [[1, 1], [0, 0], [0.5j, 0.5j, 0.5j + 1e-9]])
def test_states_that_are_all_alike_are_refused_as_that(values):
    with pytest.raises(ValueError, match="values: expected at least two that differ"):
        rb.surfaces.States(values)


@pytest.mark.parametrize("joint", JOINTS)
def test_an_active_surface_with_fewer_elements_than_antennas_has_the_same_answer_in_either_space(joint):
    """Elements that nothing reaches change only which space is the smaller."""
    channels, solver = gaussian(antennas=8, elements=6), joint(surface=rb.surfaces.Active(0.1))
    padded = channels.replace(bs_ris=pad(channels.bs_ris, (0, 0, 0, 3)), ris_user=pad(channels.ris_user, (0, 3)))
    found = solve(solver, channels)
    same = solve(solver, padded, start=(pad(found.reflection, (0, 3)), found.precoder))
    assert found.solved.all()
    torch.testing.assert_close(same.objective, found.objective, rtol=3e-3, atol=0)
