"""Only the samples that are asked for are read, and they are those of the whole."""

import math
import tempfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import gaussian
from writers import WRITERS, as_cells, write_v73

from risbf_torch import io
from risbf_torch.io.stored import boxes_of

GIVEN = {"groups": [0, 0, 1], "noise_power": 1.0, "quiet": True}
TAILS = {"direct": ["k", "n"], "bs_ris": ["m", "n"], "ris_user": ["k", "m"]}


@st.composite
def batches_and_spans(draw):
    batch = draw(st.lists(st.integers(2, 4), min_size=1, max_size=3))
    start = draw(st.integers(0, math.prod(batch) - 1))
    return batch, start, draw(st.integers(start + 1, math.prod(batch)))


@given(batches_and_spans())
def test_boxes_hold_just_their_instances_in_order(case):
    batch, start, stop = case
    numbers = np.arange(math.prod(batch)).reshape(batch)
    assert [n for box in boxes_of(start, stop, batch) for n in numbers[box].flat] == list(range(start, stop))


@settings(max_examples=60)
@given(batches_and_spans(), st.sampled_from(["hdf5", "v7.3", "npz", "npy"]), st.integers(0, 2), st.booleans())
def test_some_samples_are_those_of_the_whole(case, writer, place, has_subcarriers):
    """The sample axes stand first, in the middle or last. With subcarriers, the first of them is read as the last."""
    batch, start, stop = case
    whole = gaussian(math.prod(batch))
    present = np.random.default_rng(0).random((*batch, 3)) < 0.8
    order = [*range(1, len(batch)), 0] if has_subcarriers else list(range(len(batch)))
    samples = ["f" if has_subcarriers else "s", *["s"] * (len(batch) - 1)]
    arrays, reading, expected = {"present": present.astype(float)}, {}, {}
    for name, link in whole.links.items():
        link = link.unflatten(0, batch).numpy()
        arrays[name] = np.moveaxis(link, range(len(batch)), range(place, place + len(batch)))
        reading[f"{name}_axes"] = ",".join([*TAILS[name][:place], *samples, *TAILS[name][place:]])
        expected[name] = link.transpose(*order, -2, -1).reshape(-1, *link.shape[-2:])[start:stop]

    with tempfile.TemporaryDirectory() as folder:
        if writer == "npy":
            for name, array in arrays.items():
                np.save(reading.setdefault(name, str(Path(folder, f"{name}.npy"))), array)
        else:
            WRITERS[writer](reading.setdefault("file", Path(folder, "a")), arrays)
        found = io.load_channels(**reading, **GIVEN, samples=f"{start}:{stop}")
    np.testing.assert_equal({name: link.numpy() for name, link in found.links.items()}, expected)
    np.testing.assert_equal(found.present.numpy(), present.transpose(*order, -1).reshape(-1, 3)[start:stop])


def test_some_of_a_files_cells(tmp_path):
    whole = gaussian(7)
    write_v73(tmp_path / "a.mat", {name: as_cells(x.movedim(0, -1).numpy()) for name, x in whole.links.items()})
    torch.testing.assert_close(io.load_channels(tmp_path / "a.mat", **GIVEN, samples="2:5").links, whole[2:5].links)


@pytest.mark.parametrize("kind", ["hdf5", "v7.3"])
def test_two_samples_of_a_file_far_larger_than_the_memory(kind, tmp_path):
    """The file is sparse: only these two samples take room on the disk."""
    some, count = gaussian(2), 10**10
    with h5py.File(tmp_path / "a", "w", userblock_size=512) as file:
        for name, link in some.links.items():
            link = link.numpy() if kind == "hdf5" else link.mT.numpy()
            stored = file.create_dataset(name, (count, *link.shape[1:]), complex, chunks=link.shape)
            stored[count - 2 :] = link
            stored.attrs.update({"MATLAB_class": np.bytes_("double")} if kind == "v7.3" else {})
    if kind == "v7.3":
        with (tmp_path / "a").open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file")
    axes = "s,m,n" if kind == "hdf5" else "m,n,s"
    found = io.load_channels(tmp_path / "a", **GIVEN, bs_ris_axes=axes, samples=f"{count - 2}:")
    torch.testing.assert_close(found.links, some.links)


def test_a_npy_file_is_not_read_whole(tmp_path, monkeypatch):
    whole = gaussian(9)
    for name, link in whole.links.items():
        np.save(tmp_path / name, link.numpy())
    monkeypatch.delattr(np.lib.format, "read_array")
    files = {name: tmp_path / f"{name}.npy" for name in whole.links}
    torch.testing.assert_close(io.load_channels(**files, **GIVEN, bs_ris_axes="s,m,n", count=2).links, whole[:2].links)
