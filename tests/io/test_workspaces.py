"""Whole workspaces: what lies beside the links, how a part is named, and the formats that are refused."""

import argparse
import collections
import gzip
import json
import pickle
import re
import struct
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from support import Hostile, gaussian
from test_io import GIVEN, arrays_of, assert_same_links
from writers import MATLAB_LIKE, PICKLED, WRITERS, as_cells, write_v4

import risbf_torch as rb
from risbf_torch import io
from risbf_torch.cli import main
from risbf_torch.io.formats import list_variables

CHANNELS = gaussian(5)
ARRAYS = arrays_of(CHANNELS)
R = np.array([[1, 2, 3], [4, 5, 6]])
Pair = collections.namedtuple("Pair", "first second")

FROM_OCTAVE = {
    "G": np.arange(1, 13).reshape(2, 3, 2, order="F") + 1j,
    "R": R,
    "narrow": R,
    "small": R,
    "mask": [[1, 0]],
    "labels": [[1, 2, 3, 4]],
    "noise": [[1e-13]],
    "grid": R[..., None, None] * R,
    "ragged{1}": R,
    "ragged{2}": [[1, 2]],
    "runs.G": np.stack([R, 2 * R], -1),
    "nested.link.G": np.stack([R, 1j * R], -1),
    "thin": [[1, 0], [0, 2j]],
    "phases": [[1j, 0], [0, 2]],
    "last": [[np.nan, np.inf, np.nan]],
}


def skipped_in(path):
    return {name: variable.kind for name, variable in list_variables(path).items() if variable.is_skipped}


@pytest.mark.parametrize("name", ["text.mat", "hdf5.mat", "v7.mat"])
def test_a_workspace_that_octave_wrote(name):
    workspace = list_variables(path := Path(__file__).parent / "octave" / name)
    assert {variable.name for variable in workspace.arrays} == FROM_OCTAVE.keys()
    for variable in workspace.arrays:
        assert (variable.shape or (1, 1)) == np.shape(FROM_OCTAVE[variable.name])
        np.testing.assert_array_equal(variable.numbers(), FROM_OCTAVE[variable.name])
    assert skipped_in(path).keys() - {"square"} == {"note", "options", "ragged"}
    parts = {"grid{2,1}": 4, "grid{3}": 2, "grid[1]": 4, "runs(2).G": 2, "nested{2}.link/G": 1j, "nested.link.G{1}": 1}
    for part, factor in parts.items():
        np.testing.assert_array_equal(workspace.find(part).numbers(), factor * R)
    for part in ("grid{0}", "grid{7}", "grid{3,1}", "grid[6]"):
        with pytest.raises(rb.FileError, match="there are 2 x 3 entries"):
            workspace.find(part)
    assert [workspace.find(name) for name in ("R{1}", "runs.H", "runsG", "fake")] == [None] * 4


def test_octaves_text_after_an_editor_on_windows(tmp_path):
    data = (Path(__file__).parent / "octave/text.mat").read_bytes()
    (tmp_path / "a.txt").write_bytes(b"\xef\xbb\xbf" + data.replace(b"\n", b"\r\n"))
    for variable in list_variables(tmp_path / "a.txt").arrays:
        np.testing.assert_array_equal(variable.numbers(), FROM_OCTAVE[variable.name])


def element(kind, data):
    return struct.pack("<2I", kind, len(data)) + data + bytes(-len(data) % 8)


def test_matlab_objects_are_skipped(tmp_path, capsys):
    """A string, a table, a datetime or a Map is an opaque variable, and the file ends with one that has no name."""
    scipy.io.savemat(path := tmp_path / "a.mat", {"note": "text", "options": {}, **ARRAYS})
    scipy.io.savemat(tmp_path / "b.mat", {"x": np.uint32([[0xDD000000, 2, 1, 1, 1, 1]])})
    inner = (tmp_path / "b.mat").read_bytes()[128:].replace(b"\x01\0\x01\0x", b"\x01\0\0\0\0")
    names = b"".join(element(1, word) for word in (b"label", b"MCOS", b"string"))
    opaque = element(14, element(6, struct.pack("<2I", 17, 0)) + names + inner)
    data = path.read_bytes()
    path.write_bytes(data[:128] + opaque + data[128:] + inner)
    assert skipped_in(path) == {"label": "a MATLAB string", "note": "text", "options": "no fields"}
    assert_same_links(io.load_channels(path, **GIVEN), CHANNELS)
    with pytest.raises(rb.FileError, match="label is not one array of numbers: a MATLAB string"):
        io.load_channels(path, **GIVEN, direct="label")
    assert main(["inspect", str(path)]) == 0
    assert re.search(r"label +skipped: a MATLAB string", capsys.readouterr().out)


def test_what_hdf5_holds_beside_arrays_is_skipped(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.update({f"train/{name}": array for name, array in ARRAYS.items()})
        file.update(note="text", nothing=h5py.Empty("f"), gone=h5py.SoftLink("/no"), far=h5py.ExternalLink("b.h5", "x"))
        file.update({"table": np.zeros(3, "i4,f4"), "train/loop": file["train"], "string": np.uint32([[1, 2, 3]])})
        file["string"].attrs.update(MATLAB_class=np.bytes_("string"), MATLAB_object_decode=3)
        file.create_dataset("packed", (4,), float, compression=32001, allow_unknown_filter=True)
        file.create_dataset("lengths", (2,), h5py.vlen_dtype(int))
    assert [variable.name for variable in list_variables(path).arrays] == [f"train.{name}" for name in sorted(ARRAYS)]
    assert len(skipped_in(path)) == 9
    names = {"bs_ris": "train/bs_ris", "ris_user": f"{path}:/train/ris_user", "direct": "train.direct"}
    assert_same_links(io.load_channels(path, **names, **GIVEN), CHANNELS)
    with pytest.raises(rb.FileError, match="no variable 'train/G'"):
        io.load_channels(path, **names | {"bs_ris": "train/G"}, **GIVEN)


@pytest.mark.parametrize("is_zip", [True, False])
def test_a_checkpoint_full_of_other_things(tmp_path, is_zip):
    cycle = []
    cycle.append(cycle)
    noted = CHANNELS.direct.conj().resolve_conj().conj().detach()  # stored as its conjugate
    noted.unit = "volt"
    content = collections.OrderedDict(
        bs_ris=torch.nn.Parameter(CHANNELS.bs_ris),
        ris_user=list(CHANNELS.ris_user.clone().requires_grad_() * 1),
        direct=noted,
        noise_power=np.float32(1),
        groups=(0, 0, 1),
        losses=[torch.ones((), requires_grad=True) * 2, torch.tensor(3.0)],
        half=torch.ones(2, dtype=torch.bfloat16),
        gain=1j,
        arguments=argparse.Namespace(rate=0.1),
        pair=Pair(np.ones(2), np.zeros(2)),
        present=None,
        others={
            "model": torch.nn.Linear(2, 2),
            "sparse": torch.eye(2).to_sparse(),
            "hostile": Hostile(tmp_path / "ran"),
            "rest": [None, "text", {1, 2}, np.array(["a"]), torch.device("cpu"), collections.deque([1])],
            "cycle": cycle,
        },
    )
    torch.save(content, path := tmp_path / "a.pt", _use_new_zipfile_serialization=is_zip)
    assert_same_links(io.load_channels(path), CHANNELS)
    workspace = list_variables(path)
    found = [workspace[name].numbers().tolist() for name in ("losses", "half", "gain", "arguments.rate", "pair")]
    assert found == [[2, 3], [1, 1], 1j, 0.1, [[1, 1], [0, 0]]]
    assert skipped_in(path).keys() == {"present", *(f"others.{name}" for name in content["others"])}
    assert not (tmp_path / "ran").exists()


@pytest.mark.filterwarnings("ignore:ComplexHalf")
@pytest.mark.parametrize("dtype", [torch.uint16, torch.float8_e5m2, torch.complex32, torch.half, torch.bool], ids=str)
def test_torchs_narrow_types(tmp_path, dtype):
    torch.save({"x": torch.eye(3).to(dtype)[1:]}, tmp_path / "a.pt")
    np.testing.assert_array_equal(list_variables(tmp_path / "a.pt")["x"].numbers(), np.eye(3)[1:])


def test_channels_that_torch_saved(tmp_path):
    torch.save(CHANNELS, tmp_path / "a.pt")
    torch.testing.assert_close(vars(io.load_channels(tmp_path / "a.pt")), vars(CHANNELS), rtol=0, atol=0)


def test_torchs_own_restriction_is_kept(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_FORCE_WEIGHTS_ONLY_LOAD", "1")
    torch.save(CHANNELS.links, path := tmp_path / "a.pt")
    assert_same_links(io.load_channels(path, **GIVEN), CHANNELS)
    torch.save(ARRAYS, path)
    with pytest.raises(rb.FileError, match="TORCH_FORCE_WEIGHTS_ONLY_LOAD forbids"):
        io.load_channels(path, **GIVEN)


def test_a_bare_tuple_lists_its_entries(tmp_path):
    torch.save(tuple(CHANNELS.links.values()), path := tmp_path / "run.v2.pt")
    names = {link: f"run.v2[{place}]" for place, link in enumerate(CHANNELS.links)}
    assert [variable.name for variable in list_variables(path).arrays] == list(names.values())
    assert_same_links(io.load_channels(path, **names, **GIVEN), CHANNELS)


@pytest.mark.parametrize("writer", [*MATLAB_LIKE, *PICKLED, "npz"])
def test_one_cell_of_a_ragged_array(tmp_path, writer):
    cells = np.empty(20, object)
    cells[:] = [np.ones((2, size)) for size in range(1, 21)]
    cells[14] = ARRAYS["ris_user"]
    WRITERS[writer](path := tmp_path / "a", ARRAYS | {"ris_user": cells})
    with pytest.raises(rb.FileError, match=r"differ in size, as \(2, 1\) and \(2, 2\); take one by adding"):
        io.load_channels(path, **GIVEN)
    for name in ("ris_user{15}", "ris_user[14]", f"{path}:ris_user(15)"):
        assert_same_links(io.load_channels(path, **GIVEN, ris_user=name), CHANNELS)


@pytest.mark.parametrize("writer", MATLAB_LIKE)
def test_cells_of_structs_of_cells(tmp_path, writer):
    """As in `data{1}.user{k}.channel`, where one user has a field more."""
    users = as_cells(np.moveaxis(ARRAYS["ris_user"], 1, -1), lambda matrix: {"channel": matrix})
    users[0, 1]["note"] = np.ones(2)
    data = np.array([[{"user": users}, {"user": np.ones(3)}]])
    WRITERS[writer](path := tmp_path / "a", {"data": data, "bs_ris": ARRAYS["bs_ris"], "direct": ARRAYS["direct"]})
    assert_same_links(io.load_channels(path, **GIVEN, ris_user="data{1}.user.channel"), CHANNELS)


def test_a_skipped_variable_is_no_rival(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"G": ARRAYS["bs_ris"], "names": np.array(["a", "b"], object)})
    write_v4(tmp_path / "b.mat", {"Hr": ARRAYS["ris_user"][0], "note": "text"})
    found = io.load_channels(
        bs_ris=tmp_path / "a.mat", ris_user=tmp_path / "b.mat", bs_ris_axes="s,m,n", ris_user_axes="k,m", **GIVEN
    )
    assert found.direct is None
    assert torch.equal(found.ris_user, CHANNELS.ris_user[0])


def test_damage_to_one_variable_leaves_the_others(tmp_path):
    WRITERS["v5"](path := tmp_path / "a.mat", {**ARRAYS, "log": {"x": np.random.default_rng(0).normal(size=2000)}})
    path.write_bytes(path.read_bytes()[:-200] + bytes(200))
    assert skipped_in(path)["log"].startswith("unreadable")
    assert_same_links(io.load_channels(path, **GIVEN), CHANNELS)


def archive_of(name):
    def write(path):
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr(name, "")
            archive.writestr("model/data.pkl", "") if "constants" in name else None

    return write


@pytest.mark.parametrize(
    ("content", "advice"),
    [
        (b"Octave-1-L\0\1", "save -v7"),
        (gzip.compress(b"# name: G"), "Unpack it"),
        (b"1.5,2e-3\r\n3+1i,4\r\n", "readmatrix"),
        (bytes(8) + b'{"G": {}}', "safetensors.torch.load_file"),
        (b"\x89PNG\r\n", "np.savez"),
        (bytes(300), "np.savez"),
        (archive_of("xl/workbook.xml"), "readmatrix"),
        (archive_of("model/constants.pkl"), "torch.jit.load"),
        (archive_of("channels.mat"), "Unpack it"),
    ],
    ids=range(9),
)
def test_another_format_is_refused_with_a_remedy(tmp_path, content, advice):
    path = tmp_path / "a.mat"
    content(path) if callable(content) else path.write_bytes(content)
    with pytest.raises(rb.FileError, match=advice) as refusal:
        io.load_channels(path)
    assert "damaged" not in str(refusal.value)


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_the_line_in_a_refusal_works(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("it's.dat").write_text(json.dumps({"G": R.tolist()}))
    with pytest.raises(rb.FileError) as refusal:
        io.load_channels("it's.dat")
    exec(str(refusal.value).split("`")[1], {"torch": torch, "json": json})
    np.testing.assert_array_equal(list_variables("channels.pt")["G"].numbers(), R)


@pytest.mark.parametrize("protocol", [2, 3, 4, 5])
def test_a_plain_pickle_is_read_and_runs_no_code(tmp_path, protocol):
    tensor = CHANNELS.direct.conj()[1:, :, ::2]
    held = {"array": np.asfortranarray(R), "tensor": tensor, "trap": Hostile(tmp_path / "ran")}
    (path := tmp_path / "a.pkl").write_bytes(pickle.dumps(held, protocol))
    found = list_variables(path)
    np.testing.assert_array_equal(found["array"].numbers(), R)
    np.testing.assert_array_equal(found["tensor"].numbers(), tensor.resolve_conj())
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("is_zip", [False, True])
def test_no_code_runs_from_where_a_pickle_keeps_a_tensors_values(is_zip, tmp_path):
    class Disguised:
        def __init__(self, *reduced):
            self.reduced = reduced

        def __reduce__(self):
            return self.reduced

    torch.save(Hostile(tmp_path / "ran"), tmp_path / "inner.pt", _use_new_zipfile_serialization=is_zip)
    storage = Disguised(torch.storage._load_from_bytes, ((tmp_path / "inner.pt").read_bytes(),))
    tensor = Disguised(torch._utils._rebuild_tensor_v2, (storage, 0, (1,), (1,), False, {}))
    (tmp_path / "a.pkl").write_bytes(pickle.dumps({"tensor": tensor}))
    assert "unreadable" in list_variables(tmp_path / "a.pkl")["tensor"].kind
    assert not (tmp_path / "ran").exists()


def test_pickles_in_a_row_are_all_read_and_a_cut_one_is_refused(tmp_path):
    (path := tmp_path / "a.pkl").write_bytes(pickle.dumps(R) + pickle.dumps(2 * R))
    np.testing.assert_array_equal(list_variables(path)["a"].numbers(), [R, 2 * R])
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(rb.FileError, match="truncated or damaged"):
        list_variables(path)
