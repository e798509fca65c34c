"""Each slot starts from the answer before it."""

import pytest
import torch
from support import bands, gaussian, mimo

import risbf_torch as rb

SCENARIO = rb.Scenario(antennas=4, ris=(4, 4), group_sizes=(2, 2), direct_loss_db=20)


def slots(count=3, length=4, **given):
    return SCENARIO.sample(count, dtype=torch.cdouble, slots=length, **{"correlation": 0.9} | given)


def frozen(layers=3, **options):
    return rb.APSA.unrolled(layers, **options).requires_grad_(False)


@pytest.mark.parametrize(
    "solver", [rb.JointMMF(tolerance=1e-9), rb.APSA.unrolled(4, "paper", weight_steps=4).requires_grad_(False)]
)
def test_it_is_a_loop_of_warm_starts(solver):
    channels, power, last = slots(), torch.tensor([0.1, 0.2, 0.3, 0.4]), None
    found = rb.Tracker(solver)(channels, power)
    for slot in range(4):
        last = solver(channels[:, slot], power[slot], start=last)
        torch.testing.assert_close(found.objective[:, slot], last.objective, rtol=1e-3, atol=0)
    torch.testing.assert_close(rb.sinr(channels, found.precoder, found.reflection), found.sinr)


def test_on_a_still_channel_a_few_layers_a_slot_converge():
    channels = slots(8, 100, correlation=1.0)
    found = rb.Tracker(frozen())(channels, 0.1)
    best = rb.JointMMF()(channels[:, -1], 0.1, start=found[:, -1]).objective
    gaps = rb.to_db(best[:, None] / found.objective).mean(0)
    assert gaps[0] > 0.5
    assert gaps[-1] < 1e-3


def test_a_slot_depends_on_its_own_past_alone():
    channels, tracker = slots(), rb.Tracker(frozen())
    whole = tracker(channels, 0.1)
    torch.testing.assert_close(tracker(channels[1, :3], 0.1).tensors(), whole[1, :3].tensors())
    torch.testing.assert_close(rb.Tracker(frozen(memory_limit=1))(channels, 0.1).tensors(), whole.tensors())


def test_a_slot_with_a_fault_is_passed_over():
    channels, tracker = slots(), rb.Tracker(frozen())
    clean, without = tracker(channels, 0.1), tracker(channels[:, [0, 2, 3]], 0.1)
    channels.direct[0, 1] = torch.nan
    with pytest.warns(rb.SolverWarning) as caught:
        found = tracker(channels, 0.1)
    assert len(caught) == 1
    assert found.status[0, 1] == rb.Status.NON_FINITE
    torch.testing.assert_close(found.objective[0, 2:], without.objective[0, 1:])
    torch.testing.assert_close(found.objective[1:], clean.objective[1:])


def test_a_group_that_was_away_is_served_again():
    channels = rb.Scenario(antennas=8, ris=(4, 4), group_sizes=(1, 1, 1)).sample(8, slots=3, correlation=0.9)
    present = torch.ones(8, 3, 3, dtype=torch.bool)
    present[:, 0, 1] = False
    found = rb.Tracker(rb.RateLayers.pretrained())(channels.replace(present=present), 1.0)
    assert (found.objective[:, 1:] > 0.97 * rb.JointRate()(channels[:, 1:], 1.0).objective).all()


def test_the_gradient_passes_through_a_beam_that_is_woken():
    present = torch.tensor([[[1, 0, 0], [1, 1, 0]], [[1, 1, 1], [1, 1, 0]]]).bool()
    channels = bands(2, 2, elements=2, antennas=3, groups=(0, 1, 2)).replace(present=present)
    tracker = rb.Tracker(rb.RateLayers.unrolled(2).requires_grad_(False))

    def last(direct):
        return tracker(channels.replace(direct=direct), 1.0).objective[:, -1]

    assert (tracker(channels, 1.0).sinr[0, -1, :2] > 0).all()
    assert torch.autograd.gradcheck(last, channels.direct.clone().requires_grad_(), fast_mode=True)


def test_a_start_serves_the_first_slot():
    channels = slots()
    start = rb.JointMMF()(channels[:, 0], 0.1)
    found = rb.Tracker(frozen())(channels, 0.1, start=start)
    torch.testing.assert_close(found.objective[:, 0], frozen()(channels[:, 0], 0.1, start=start).objective)
    with pytest.raises(ValueError, match="start: expected the batch"):
        rb.Tracker(frozen())(channels, 0.1, start=found)


def test_the_gradient_goes_back_through_the_slots():
    channels, tracker = bands(1, 3, elements=2, antennas=2, groups=(0, 1)), rb.Tracker(frozen(2))

    def last(power):
        return tracker(channels, power).objective[:, -1]

    power = torch.tensor([1.0, 2.0, 3.0], dtype=torch.double, requires_grad=True)
    assert torch.autograd.gradcheck(last, power)
    assert torch.autograd.grad(last(power), power)[0].all()


@pytest.mark.parametrize(
    ("solver", "channels", "named"),
    [
        (frozen(), gaussian(4), {"limits": rb.Limits(antenna=0.3)}),
        (frozen(), mimo(4), {}),
        (frozen(), gaussian(4).replace(bs_ris=None, ris_user=None), {}),
        (frozen(), gaussian(4), {"reflection": torch.ones(6) + 0j}),
        (frozen(surface=rb.surfaces.Practical()), gaussian(4), {}),
        (frozen(shared_surface=True), bands(4, 2), {}),
        (rb.RateLayers.pretrained(), gaussian(4), {}),
        (rb.AMBF.pretrained(), gaussian(4), {}),
    ],
)
def test_every_model(solver, channels, named):
    found = rb.Tracker(solver)(channels, 1.0, trace=True, **named)
    assert found.solved.all()
    assert found.trace["objective"].shape[:-1] == channels.batch_shape
    torch.testing.assert_close(found.objective[0], solver(channels[0], 1.0, **named).objective)
    torch.testing.assert_close(rb.sinr(channels, found.precoder, found.reflection, surface=solver.surface), found.sinr)


def test_mistakes_are_named(tmp_path):
    with pytest.raises(ValueError, match="channels: expected a batch axis of slots"):
        rb.Tracker(frozen())(gaussian()[0], 1.0)
    with pytest.raises(TypeError, match="solver: expected one of this library's"):
        rb.Tracker(torch.nn.Identity())
    with pytest.raises(TypeError, match="Give its answers to log_solutions"):
        rb.board.log_solve(tmp_path, rb.Tracker(frozen()), gaussian(), 1.0)


@pytest.mark.cuda
def test_cuda_matches_the_cpu():
    found = rb.Tracker(frozen()).cuda()(slots().to("cuda"), 0.1)
    torch.testing.assert_close(found.objective.cpu(), rb.Tracker(frozen())(slots(), 0.1).objective, rtol=1e-4, atol=0)
