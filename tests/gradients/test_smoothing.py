import numpy as np
import pytest
import torch

import risbf_torch as rb


def seeded():
    return torch.Generator().manual_seed(0)


@pytest.mark.parametrize("generator", [seeded(), np.random.default_rng(0)])
def test_across_a_step_the_gradient_is_the_density_of_the_blur(generator):
    point = torch.tensor(0.1, requires_grad=True)
    loss = rb.smoothed(lambda x: (x > 0).double(), point.expand(100_000), 0.2, generator).mean()
    loss.backward()
    blur = torch.distributions.Normal(0.0, 0.2)
    assert loss.item() == pytest.approx(blur.cdf(point).item(), abs=0.005)
    assert point.grad.item() == pytest.approx(blur.log_prob(point).exp().item(), rel=0.02)


def test_each_instance_gets_its_own_difference_from_two_calls_without_gradients():
    values, seen = torch.zeros(4, 2, 3, requires_grad=True), []
    slopes = torch.tensor([1.0, 100.0, torch.inf, torch.nan])

    def loss_of(changed):
        seen.append(changed)
        assert not torch.is_grad_enabled()
        return slopes * changed[:, 0, 0]

    for clip in (None, 1.0):
        (gradient,) = torch.autograd.grad(rb.smoothed(loss_of, values, 0.5, seeded(), clip=clip).sum(), values)
        up, down = seen[-2:]
        assert torch.equal(up, -down)
        change = slopes * (up - down)[:, 0, 0]
        change = change.nan_to_num(0, 0, 0) if clip is None else change.nan_to_num(0).clamp(-1, 1)
        torch.testing.assert_close(gradient, change[:, None, None] * up / 0.5)
    assert len(seen) == 4


def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r"loss_of: expected a loss for each instance, of shape \[3\]; got \[\]"):
        rb.smoothed(torch.sum, torch.ones(3, 2))
    with pytest.raises(TypeError, match="give its angles"):
        rb.smoothed(torch.abs, torch.ones(3, dtype=torch.cfloat))
    with pytest.raises(ValueError, match="spread"):
        rb.smoothed(torch.abs, torch.ones(3), 0)
