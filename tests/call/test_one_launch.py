"""A call of plain layers as one launch, and `capture` on a CPU, against the general path."""

import pytest
import torch
from support import Operators, as_cascade, bands, gaussian, solve

import risbf_torch as rb
from risbf_torch.call import one_launch

FORMS = {
    "single": lambda seed: gaussian(seed=seed, dtype=torch.cfloat),
    "double": lambda seed: gaussian(seed=seed).replace(noise_power=torch.tensor([1.0, 2.0, 1 + seed])),
    "one": lambda seed: gaussian(seed=seed)[0],
    "two axes": lambda seed: bands(2, 3, seed=seed),
    "no direct path": lambda seed: gaussian(seed=seed, direct=False),
    "cascade": lambda seed: as_cascade(gaussian(seed=seed)),
    "no surface": lambda seed: gaussian(seed=seed).replace(bs_ris=None, ris_user=None),
    "absent": lambda seed: gaussian(seed=seed).replace(present=torch.arange(3) != seed),
    "estimate": lambda seed: gaussian(seed=seed).replace(error_variance=0.01 * (1 + seed)),
    "lean": lambda seed: gaussian(antennas=7, groups=range(6), seed=seed),
}
every_form = pytest.mark.parametrize("draw", FORMS.values(), ids=FORMS)


def assert_same(found, expected):
    torch.testing.assert_close(found.tensors(), expected.tensors(), rtol=0, atol=0)


@every_form
@pytest.mark.parametrize("layers", [rb.AMBF, rb.APSA])
def test_one_launch_gives_the_bits_of_three(layers, draw, monkeypatch):
    found = solve(layers.pretrained(), draw(0))
    monkeypatch.setattr(one_launch, "prepared", lambda *_: None)
    assert_same(found, solve(layers.pretrained(), draw(0)))


@every_form
@pytest.mark.parametrize("layers", [rb.AMBF, rb.APSA, rb.RateLayers])
def test_a_replay_gives_the_calls_answer_for_new_inputs(layers, draw):
    solver = layers.pretrained()
    replay = solver.capture(draw(0), 1.0)
    first, second = replay(draw(1), 2.0), replay(draw(2), 0.5)
    assert_same(first, solver(draw(1), 2.0))
    assert_same(second, solver(draw(2), 0.5))


def test_a_replay_takes_new_weights_and_a_changed_schedule_in_fewer_operators():
    channels, solver = gaussian(), rb.APSA.unrolled(4)
    with torch.inference_mode():
        replay = solver.capture(channels, 1.0, [1.0, 1.0, 1.0])
    with torch.no_grad():
        solver.schedule.log_gain += 0.1
        with Operators() as replayed:
            found = replay(channels, 2.0, [1.0, 2.0, 3.0])
        with Operators() as called:
            assert_same(found, solver(channels, 2.0, [1.0, 2.0, 3.0]))
    assert replayed.count < called.count


def test_a_replay_refuses_and_warns_as_a_call_does():
    channels = gaussian()
    replay = rb.AMBF.pretrained().capture(channels, 1.0)
    with pytest.raises(ValueError, match="captured groups and shapes"):
        replay(channels[:2], 1.0)
    with pytest.raises(ValueError, match="target_sinr"):
        replay(channels, -1.0)
    with pytest.warns(rb.SolverWarning, match="1 of 3"):
        found = replay(channels.replace(bs_ris=channels.bs_ris * torch.tensor([1, torch.nan, 1])[:, None, None]), 1.0)
    assert found.status.tolist() == [rb.Status.ITERATION_LIMIT, rb.Status.NON_FINITE, rb.Status.ITERATION_LIMIT]
