import re
import subprocess
import sys

import numpy as np
import pytest
import torch
from support import gaussian, phases, true_sinr

import risbf_torch as rb


def test_sinr_follows_the_papers_formula_in_column_vectors():
    rng = np.random.default_rng(0)
    h_d, H_r, h_r, w = (rng.normal(size=s) + 1j * rng.normal(size=s) for s in [(4, 3), (5, 4), (5, 3), (4, 2)])
    e, groups, noise = np.exp(1j * rng.normal(size=5)), [1, 0, 1], [0.5, 1.0, 2.0]
    channels = rb.Channels.from_columns(h_d=h_d, H_r=H_r, h_r=h_r, groups=groups, noise_power=noise)
    found = rb.sinr(channels, torch.from_numpy(w), torch.from_numpy(e.conj()))
    for k, i in enumerate(groups):
        gain = np.abs((h_d[:, k] + H_r.conj().T @ np.diag(e) @ h_r[:, k]).conj() @ w) ** 2
        assert found[k].item() == pytest.approx(gain[i] / (gain[1 - i] + noise[k]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"direct": torch.ones(3, 3, 5, dtype=torch.cdouble)}, "direct: expected shape [..., users=3, antennas=4]"),
        ({"ris_user": torch.ones(3, 3, 7, dtype=torch.cdouble)}, "ris_user: expected shape [..., users=3, elements=6]"),
        ({"bs_ris": torch.ones(2, 6, 4, dtype=torch.cdouble)}, "batch axes that broadcast"),
        ({"bs_ris": torch.ones(6, 4)}, "bs_ris: expected complex64 or complex128"),
        ({"direct": torch.ones(3, 4, dtype=torch.cfloat)}, "direct: expected torch.complex128"),
        ({"ris_user": "text"}, "ris_user: expected numbers"),
        ({"groups": [0, 1]}, "groups: expected one label for each of 3 users"),
        ({"groups": [1, 1, 2]}, "group 0 is empty"),
        ({"groups": [0, 0, 10**12]}, "group 1 is empty"),
        ({"groups": [0, 0.5, 1]}, "groups: expected whole numbers"),
        ({"noise_power": -100}, "noise_power: expected positive, finite, linear values (not dB), got -100"),
        ({"noise_power": [1.0, 1.0]}, "noise_power: expected a shape that broadcasts with [3, 3]"),
        ({"present": [1, 0, 1]}, "present: expected booleans"),
        ({"present": [True, False]}, "present: expected a shape that broadcasts with [3, 3]"),
        ({"ris_user": None}, "expected either bs_ris and ris_user, or a cascade"),
        (
            {"bs_ris": None, "ris_user": None, "cascade": torch.ones(3, 6, 5, dtype=torch.cdouble)},
            "direct: expected shape [..., users=3, antennas=5]",
        ),
    ],
)
def test_mistakes_name_the_argument(change, message):
    with pytest.raises((ValueError, TypeError), match=re.escape(message)):
        gaussian().replace(**change)


def test_indexing_and_a_data_loader_keep_each_instance():
    channels = gaussian(5)
    channels = channels.replace(bs_ris=channels.bs_ris[0], noise_power=torch.arange(1.0, 6.0)[:, None])
    precoder, reflection = phases(4, 2), phases(6)
    batches = list(torch.utils.data.DataLoader(channels, batch_size=2))
    assert [len(batch) for batch in batches] == [2, 2, 1]
    whole = rb.sinr(channels, precoder, reflection)
    torch.testing.assert_close(torch.cat([rb.sinr(batch, precoder, reflection) for batch in batches]), whole)
    torch.testing.assert_close(rb.sinr(channels[3], precoder, reflection), whole[3])


def test_to_keeps_channels_complex():
    channels = gaussian().to(torch.float32)
    assert channels.dtype == channels.direct.dtype == torch.complex64
    assert channels.direct.imag.abs().min() > 0
    assert channels.to("meta").noise_power.device.type == "meta"


def test_numpy_views_of_any_stride_and_byte_order_are_accepted():
    channels = gaussian()
    links = {name: link.numpy().astype(">c16")[::-1] for name, link in channels.links.items()}
    flipped = channels.replace(**links)
    solution = rb.APSA.pretrained()(flipped, 5.0)
    np.testing.assert_allclose(solution.sinr, true_sinr(channels[[2, 1, 0]], solution))


@pytest.mark.parametrize("make", [float, np.array, torch.tensor])
def test_units(make):
    assert float(rb.from_db(make(30.0))) == pytest.approx(1000)
    assert float(rb.from_dbm(make(-100.0))) == pytest.approx(1e-13, rel=1e-5, abs=0)
    assert float(rb.to_db(make(0.1))) == pytest.approx(-10)
    assert float(rb.to_dbm(make(1.0))) == pytest.approx(30)


def test_import_is_light():
    heavy = "{'lightning', 'matplotlib', 'cvxpy', 'llvmlite', 'numba'}"
    code = f"import sys, risbf_torch; sys.exit(str({heavy} & set(sys.modules)).replace('set()', '') or 0)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr == ""
