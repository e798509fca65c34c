import itertools
import warnings

import numpy as np
import pytest
import torch
from support import gaussian

import risbf_torch as rb

ANGLES = np.linspace(0, 6, 6)
THETA = np.exp(1j * ANGLES)
PRECODER = np.arange(8).reshape(4, 2) + 1j

CALLS = {
    "sinr": lambda channels, value: rb.sinr(channels, PRECODER, value),
    "effective_channel": rb.effective_channel,
    "outage": lambda channels, value: rb.outage(channels.replace(error_variance=0.1), PRECODER, value, 1.0),
    "reflection": lambda channels, value: rb.JointMMF()(channels, 1.0, reflection=value),
    "start": lambda channels, value: rb.APSA.pretrained()(channels, 1.0, start=value),
    "subproblem": lambda channels, value: rb.subproblems.qos_precoder(channels, value, 1.0),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    ("value", "message"),
    [(np.diag(THETA), r"not diag\(theta\)"), (ANGLES + 0j, r"exp\(1j \* angles\)")],
    ids=["diagonal", "angles"],
)
def test_a_slip_in_a_reflection_is_warned_of(call, value, message):
    with pytest.warns(UserWarning, match=message) as caught:
        CALLS[call](gaussian()[0], value)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    "value", [THETA, np.fft.fft(np.eye(6)), np.zeros((6, 6)) + 0j, (-1 + 0j) ** np.arange(6)], ids=range(4)
)
def test_ordinary_reflections_are_not(call, value):
    with warnings.catch_warnings(action="error"):
        assert CALLS[call](gaussian()[0], value) is not None


def test_real_values():
    channels, signs = gaussian(), np.array([1, -1, 1, 1, 0, -1])
    with warnings.catch_warnings(action="error"):
        assert torch.equal(rb.sinr(channels, PRECODER, signs), rb.sinr(channels, PRECODER, signs + 0j))
        rb.sinr(channels, PRECODER, 3 * signs, surface=rb.surfaces.Active(0.1))
    with pytest.warns(UserWarning, match="beyond ±1"):
        rb.sinr(channels, PRECODER, ANGLES)
    with pytest.raises(TypeError, match=r"for angles, pass exp"):
        rb.JointMMF()(channels, 1.0, reflection=ANGLES)


FORMS = [np.asarray, np.ndarray.tolist, torch.from_numpy, lambda x: torch.from_numpy(x).to(torch.cfloat)]


@pytest.mark.parametrize("dtype", [torch.cfloat, torch.cdouble])
def test_scoring_takes_any_form_and_precision(dtype):
    channels = gaussian(dtype=dtype)
    rows = channels.direct.numpy() + channels.ris_user.numpy() * THETA @ channels.bs_ris.numpy()
    gain = np.abs(rows @ PRECODER) ** 2
    signal = gain[:, range(3), channels.groups]
    expected = signal / (gain.sum(-1) - signal + channels.noise_power.numpy())
    for first, second in itertools.product(FORMS, repeat=2):
        found = rb.sinr(channels, first(PRECODER), second(THETA))
        assert found.dtype == dtype.to_real()
        np.testing.assert_allclose(found, expected, rtol=1e-4)
        np.testing.assert_allclose(rb.effective_channel(channels, second(THETA)), rows, rtol=1e-4)


def test_gradients_pass_a_change_of_precision():
    precoder = torch.from_numpy(PRECODER).requires_grad_()
    single, double = (rb.sinr(gaussian(dtype=x), precoder, THETA).sum() for x in (torch.cfloat, torch.cdouble))
    torch.testing.assert_close(*(torch.autograd.grad(x, precoder) for x in (single, double)), rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((gaussian(2), np.stack([PRECODER] * 3), THETA), "precoder: expected a shape that broadcasts"),
        ((gaussian(2), PRECODER, np.stack([THETA] * 3)), "reflection: expected a shape that broadcasts"),
        ((gaussian(2), PRECODER.T, THETA), r"precoder: expected shape \[..., antennas=4"),
        ((gaussian(2), "beams", THETA), "precoder: expected numbers"),
        ((np.eye(3), PRECODER, THETA), "channels: expected"),
    ],
)
def test_scoring_names_the_argument_at_fault(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rb.sinr(*arguments)
