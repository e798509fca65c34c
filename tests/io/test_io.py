import itertools
import json
import math
import re

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import Hostile, as_cascade, gaussian, solve
from writers import MATLAB_LIKE, PICKLED, WRITERS, as_cells, write_npz, write_v4

import risbf_torch as rb
from risbf_torch import io
from risbf_torch.model.channels import LINK_AXES

GIVEN = {"groups": [0, 0, 1], "noise_power": 1.0, "quiet": True}


def arrays_of(channels):
    return {name: link.numpy() for name, link in channels.links.items()}


def assert_same_links(found, expected):
    assert found.links.keys() == expected.links.keys()
    assert [n for n in found.batch_shape if n > 1] == [n for n in expected.batch_shape if n > 1]
    for name, link in expected[...].links.items():
        assert torch.equal(found[...].links[name].reshape(link.shape), link), name


def contained(array, name, container, writer):
    """What is stored, and its name. Cells hold the last axis, and a Python sequence the first."""
    if container == "array" or array.ndim <= 2 or writer not in MATLAB_LIKE | PICKLED:
        return array, name
    if writer in PICKLED:
        return (tuple(array), name) if container == "cell" else ([{"field": x} for x in array], f"{name}.field")
    if container == "cell":
        return as_cells(array), name
    if container == "struct":
        return np.rec.fromarrays([as_cells(array)], names="field"), f"{name}.field"
    return as_cells(array, lambda matrix: {"field": matrix}), f"{name}/field"


@settings(max_examples=700)
@given(
    batch=st.lists(st.integers(1, 4), min_size=1, max_size=2),
    sizes=st.tuples(st.integers(1, 4), st.integers(2, 5), st.integers(1, 4)),
    writer=st.sampled_from([*WRITERS, "v4"]),
    imaginary=st.sampled_from(["complex", "apart", "axis"]),
    container=st.sampled_from(["array", "array", "cell", "struct", "cell of structs"]),
    flags=st.tuples(*[st.booleans()] * 6),
    random=st.randoms(use_true_random=True),
)
def test_every_layout_loads_to_the_same_tensors_or_is_refused(
    tmp_path_factory, batch, sizes, writer, imaginary, container, flags, random
):
    (antennas, elements, users), (direct, shared, cascade, conjugated, dropped, padded) = sizes, flags
    if writer == "v4":
        batch, imaginary = [1], imaginary.replace("axis", "apart")
        cascade = padded = dropped = False
    channels = gaussian(math.prod(batch), antennas, elements, range(users), direct=direct)
    channels = channels.replace(**{name: link.unflatten(0, batch) for name, link in channels.links.items()})
    channels = channels.replace(bs_ris=channels.bs_ris[(slice(1),) * len(batch)]) if shared else channels
    channels = as_cascade(channels) if cascade else channels
    conjugate = list(channels.links)[-1:] * conjugated
    stored, axes, options = {}, {}, {"conjugate": conjugate, "groups": list(range(1, users + 1)), "noise_power": 1.0}
    for name, array in arrays_of(channels).items():
        array, names = array.conj() if name in conjugate else array, ["samples"] * len(batch) + [*LINK_AXES[name]]
        if writer == "v4":
            array, names = array[0], names[1:]
        if imaginary == "axis":
            array, names = np.stack([array.real, array.imag], -1), [*names, "parts"]
        order = random.sample(range(array.ndim), array.ndim)
        samples = iter(range(len(batch)))
        order = [next(samples) if names[axis] == "samples" else axis for axis in order]
        array, names = array.transpose(order), [names[axis] for axis in order]
        if padded:
            array = np.expand_dims(array, place := random.randint(0, array.ndim))
            names[place:place] = ["1"] * (array.shape[-1] == 1)  # names go by position unless the file has more axes
        axes[f"{name}_axes"] = ",".join(names)
        array = array[..., 0] if dropped and array.shape[-1] == 1 else array
        parts = {name: array.real, f"{name}_imag": array.imag} if imaginary == "apart" else {name: array}
        for key, part in parts.items():
            stored[key], options[key] = contained(part, key, container, writer)
    {**WRITERS, "v4": write_v4}[writer](path := tmp_path_factory.mktemp("layout") / "file", stored)
    for named in (axes, {}):
        refusal = "name the axes"
        try:
            assert_same_links(io.load_channels(path, **options, **named, quiet=True), channels)
        except rb.FileError as error:
            refusal = str(error) if padded or not named else ""  # a surplus axis of length 1 can leave doubt
        assert "name the axes" in refusal


@pytest.mark.parametrize("groups", ["unicast", "multicast", [0]])
def test_sizes_that_leave_a_doubt_are_listed_and_asked_about(tmp_path, groups):
    write_npz(path := tmp_path / "a.npz", dict.fromkeys(["bs_ris", "ris_user"], np.ones((64, 500), complex)))
    with pytest.raises(rb.FileError, match=r"bs_ris \(64, 500\).* name the axes .* --bs-ris-axes and --ris-user-axes"):
        io.load_channels(path, groups=groups, noise_power=1.0)
    found = io.load_channels(path, groups=groups, noise_power=1.0, bs_ris_axes="m,s,n", ris_user_axes="m,s,k")
    assert (found.bs_ris.shape, found.ris_user.shape) == ((500, 64, 1), (500, 1, 64))


def test_sites_surfaces_and_user_antennas_of_one_number_are_not_taken_for_samples(tmp_path):
    shapes = {"direct": (2, 2, 5, 4), "bs_ris": (8, 2, 5, 2), "ris_user": (8, 2, 2, 4)}
    write_npz(path := tmp_path / "a.npz", {name: np.ones(shape, complex) for name, shape in shapes.items()})
    with pytest.raises(rb.FileError, match="name the axes"):
        io.load_channels(path, groups="unicast", noise_power=1.0)


def test_multicast_names_one_group(tmp_path):
    write_npz(foreign := tmp_path / "a.npz", arrays_of(gaussian(5)))
    io.save_channels(own := tmp_path / "b.npz", gaussian(5))
    for path in (foreign, own):
        assert list(io.load_channels(path, groups="multicast", noise_power=1.0).groups) == [0, 0, 0]


@pytest.mark.parametrize(("text", "taken"), [("1:3", slice(1, 3)), ("3:", slice(3, None)), (" :2", slice(2))])
def test_a_range_of_samples(tmp_path, text, taken):
    write_npz(path := tmp_path / "a.npz", arrays_of(channels := gaussian(5)))
    assert_same_links(io.load_channels(path, **GIVEN, samples=text), channels[taken])
    for wrong in ("3", "3:3", "2:6", "-2:", "0:4:2"):
        with pytest.raises(rb.FileError, match="expected START:STOP within 0:5"):
            io.load_channels(path, **GIVEN, samples=wrong)
    with pytest.raises(rb.FileError, match="give one of them"):
        io.load_channels(path, **GIVEN, samples=text, count=1)


def test_one_snapshot_with_an_axis_for_its_parts_is_not_taken_for_two_samples(tmp_path):
    one = gaussian(antennas=5, groups=range(3))[0]
    write_npz(path := tmp_path / "a.npz", {name: torch.view_as_real(x).numpy() for name, x in one.links.items()})
    with pytest.raises(
        rb.FileError, match=r"--bs-ris-axes and --ris-user-axes and --direct-axes\. Call that axis `parts`"
    ):
        io.load_channels(path, groups="unicast", noise_power=1.0)
    named = {"bs_ris_axes": "m,n,p", "ris_user_axes": "k,m,p", "direct_axes": "k,n,p"}
    assert_same_links(io.load_channels(path, **GIVEN, **named), one)


def test_three_matrices_are_one_snapshot(tmp_path):
    one = gaussian(antennas=5, groups=range(3))[0]
    WRITERS["v5"](path := tmp_path / "a.mat", {name: x.T for name, x in arrays_of(one).items()})
    assert_same_links(io.load_channels(path, groups="unicast", noise_power=1.0), one)


@pytest.mark.parametrize("writer", WRITERS)
def test_a_mask_of_users_and_a_cascade_given_as_a_link(tmp_path, writer):
    channels, mask = as_cascade(gaussian(5)), 1 - np.eye(5, 3)
    WRITERS[writer](path := tmp_path / "a", arrays_of(channels) | {"present": mask})
    assert io.load_channels(path, **GIVEN, cascade_axes="s,k,m,n").present.tolist() == (mask > 0).tolist()
    with pytest.raises(rb.FileError, match="see --cascade"):
        io.load_channels(path, **GIVEN, bs_ris="cascade", ris_user="direct", direct="none")


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("index", [0, slice(1), slice(None), (slice(None), None)], ids=["bare", "one", "batch", "grid"])
@pytest.mark.parametrize("dtype", [torch.cfloat, torch.cdouble])
def test_our_files_round_trip_exactly(tmp_path, suffix, index, dtype):
    channels = gaussian(groups=(1, 0, 1), dtype=dtype, direct=dtype == torch.cfloat)[index]
    channels = channels.replace(noise_power=[1e-13, 0.1, 3.0], ris_user=channels.ris_user.conj())
    channels = as_cascade(channels).replace(present=[True, False, True]) if dtype == torch.cfloat else channels
    io.save_channels(path := tmp_path / f"a{suffix}", channels)
    torch.testing.assert_close(vars(io.load_channels(path)), vars(channels), rtol=0, atol=0)
    solution = solve(rb.JointMMF(), channels, trace=True)
    io.save_solution(path, solution)
    torch.testing.assert_close(io.load_solution(path).tensors(), solution.tensors(), rtol=0, atol=0, equal_nan=True)
    with pytest.raises(rb.FileError, match="holds a solution"):
        io.load_channels(path)
    assert [x.name for x in tmp_path.iterdir()] == [path.name]


def test_version_1_files_open_and_later_ones_are_refused(tmp_path):
    arrays = {
        "bs_ris": np.array([[1j, 2]]),
        "ris_user": np.array([[3j]]),
        "groups": np.array([0]),
        "noise_power": np.array(0.5),
    }
    header = {"kind": "channels", "arrays": {name: [x.shape, x.dtype.name] for name, x in arrays.items()}}
    for version in (1, 5):
        write_npz(tmp_path / f"{version}.npz", arrays | {"risbf_format": json.dumps(header | {"version": version})})
    assert io.load_channels(tmp_path / "1.npz").bs_ris.tolist() == [[1j, 2]]
    with pytest.raises(rb.FileError, match="format version 5"):
        io.load_channels(tmp_path / "5.npz")


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    io.save_channels(path := tmp_path / "a.npz", gaussian())
    before = path.read_bytes()
    monkeypatch.setattr(np, "savez", lambda file, **_: file.write(b"half") / 0)
    with pytest.raises(ZeroDivisionError):
        io.save_channels(path, gaussian(seed=1))
    assert (path.read_bytes(), len(list(tmp_path.iterdir()))) == (before, 1)


@pytest.mark.parametrize("labels", [np.array([[1.0, 1, 2]]), np.array([[1], [1], [2]], np.uint8), np.array([0, 0, 1])])
@pytest.mark.parametrize("writer", WRITERS)
def test_labels_and_noise_from_variables(tmp_path, labels, writer):
    WRITERS[writer](path := tmp_path / "a", arrays_of(gaussian(5)) | {"g": labels, "sigma2": np.array([[1e-13]])})
    channels = io.load_channels(path, groups="g", noise_power="sigma2")
    assert (channels.groups, channels.noise_power.item()) == ((0, 0, 1), 1e-13)


def test_struct_fields_and_bare_arrays(tmp_path):
    arrays = arrays_of(channels := gaussian(5))
    scipy.io.savemat(tmp_path / "a.mat", {"ch": {"G": arrays["bs_ris"], "note": "text"}})
    np.save(tmp_path / "b.npy", np.asfortranarray(arrays["ris_user"]))
    torch.save(channels.direct, tmp_path / "c.pt")
    named = {"bs_ris": f"{tmp_path}/a.mat:ch.G", "ris_user": tmp_path / "b.npy", "direct": tmp_path / "c.pt"}
    assert_same_links(io.load_channels(**named, **GIVEN), channels)


def test_square_links_stop_with_the_option_that_settles_them(tmp_path, capsys):
    write_npz(path := tmp_path / "a.npz", arrays_of(channels := gaussian(5, antennas=6)))
    with pytest.raises(
        rb.FileError, match=r"--bs-ris-axes.*bs_ris needs elements, antennas.*Found: direct \(5, 3, 6\)"
    ):
        io.load_channels(path, **GIVEN)
    assert_same_links(io.load_channels(path, **GIVEN | {"quiet": False}, bs_ris_axes="s,m,n"), channels)
    printed = capsys.readouterr().out
    assert "ris_user (5, 3, 6) as (samples, users, elements); not conjugated; inferred axes" in printed
    assert "Convention: y = " in printed


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "or say `--direct none`"),
        ({"direct": "Hx"}, "no variable 'Hx'"),
        ({"direct": "Hd", "groups": None}, "groups: not among the variables"),
        ({"direct": "Hd", "noise_power": None}, "noise_power: not among the variables"),
        ({"direct": "Hd", "groups": [1, 2]}, "agree for 2 users"),
        ({"direct": "Hd", "direct_axes": "users,elements"}, "direct_axes: expected users, antennas"),
        ({"direct": "Hd", "conjugate": ["hd"]}, "conjugate: expected"),
        ({"direct": "Hd", "direct_imag": "Hd"}, "expected real and imaginary parts"),
    ],
)
def test_what_cannot_be_known_is_asked_for(tmp_path, options, message):
    arrays = arrays_of(gaussian(5))
    write_npz(path := tmp_path / "a.npz", {"Hd": arrays.pop("direct"), **arrays})
    with pytest.raises(rb.FileError, match=re.escape(message)):
        io.load_channels(path, **GIVEN | options)
    assert io.load_channels(path, **GIVEN, direct="none", bs_ris_axes="s,m,n").direct is None


@pytest.mark.parametrize(("writer", "share"), [*itertools.product(WRITERS, [0.02, 0.5, 0.97])])
def test_a_truncated_file_is_refused(tmp_path, writer, share):
    WRITERS[writer](path := tmp_path / "a", dict(reversed(arrays_of(gaussian(5)).items())))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(rb.FileError, match="truncated"):
        io.load_channels(path, **GIVEN)


def test_no_pickle_runs(tmp_path):
    hostile = Hostile(tmp_path / "ran")
    torch.save({"bs_ris": hostile}, tmp_path / "a.pt")
    np.savez(tmp_path / "a.npz", **arrays_of(gaussian(5)) | {"bs_ris": np.full((5, 6, 4), hostile)})
    for name, message in (("a.pt", "a Python object"), ("a.npz", "not all arrays of numbers")):
        with pytest.raises(rb.FileError, match=message):
            io.load_channels(tmp_path / name, **GIVEN)
    assert not hostile.path.exists()


def test_a_file_too_large_for_memory_is_refused_unread(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("bs_ris", (10**9, 600, 40), complex, chunks=(1, 600, 40))
        file.create_dataset("ris_user", (10**9, 3, 600), complex, chunks=(1, 3, 600))
    with pytest.raises(MemoryError, match="the limit is"):
        io.load_channels(tmp_path / "a.h5", **GIVEN, bs_ris_axes="s,m,n")


def test_sionna_and_deepmimo_layouts(capsys):
    channels = gaussian(5)
    last = {name: np.moveaxis(x, 0, -1) for name, x in arrays_of(channels).items()}  # [rows, columns, frequency]
    four = {name: x[None] if name == "bs_ris" else x[:, None] for name, x in last.items()}
    six = {name: x[:, :, None, :, None] for name, x in four.items()}
    rest = {"groups": [0, 0, 1], "noise_power": 1.0}
    assert_same_links(io.from_sionna(**{name: (x.real, x.imag) for name, x in six.items()}, **rest), channels)
    assert io.from_sionna(**{name: x[None] for name, x in six.items()}, **rest).batch_shape == (1, 1, 5)
    assert_same_links(io.from_deepmimo(**{name: x / 8 for name, x in four.items()}, **rest, subcarriers=64), channels)
    dead = {name: x * (np.arange(3) != 1)[:, None, None, None] if name != "bs_ris" else x for name, x in four.items()}
    assert (
        io.from_deepmimo(**dead, **rest, subcarriers=1, drop_unreachable=True).present.tolist()
        == [[True, False, True]] * 5
    )
    assert "Left out 5 users with no path, in 5 of 5 samples" in capsys.readouterr().out
    with pytest.raises(ValueError, match="user_antennas=1"):
        io.from_sionna(**six | {"direct": six["direct"].repeat(2, 1)}, **rest)
    with pytest.raises(ValueError, match="of several times"):
        io.from_deepmimo(**{name: x[..., None] for name, x in four.items()}, **rest, subcarriers=64)
