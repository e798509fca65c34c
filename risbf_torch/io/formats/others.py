"""Files in the formats that we do not read, and the line that saves each in one that we do."""

import re
from collections.abc import Sequence
from pathlib import Path

from risbf_torch.support.files import FileError

_READ = "MATLAB's .mat, Octave's text and HDF5, .npy, .npz, HDF5, .pt and pickles"


def refusal(path: Path, head: bytes, members: Sequence[str] = ()) -> FileError:
    """The error for a format that is not read. `head` is its first bytes, and `members` those of a zip archive."""
    what, remedy = _advice(repr(str(path)), head, members)
    return FileError(f"{path}: {what}. We read {_READ}. {remedy}")


def _advice(name: str, head: bytes, members: Sequence[str]) -> tuple[str, str]:
    in_octave = f"`load({name}); save -v7 channels.mat`"
    if head.startswith(b"Octave-1-"):
        return "Octave's binary format", f"In Octave, run {in_octave}"
    if head.startswith(b"\x1f\x8b"):
        return "compressed by gzip", f"Unpack it; or if Octave wrote it, run {in_octave} there"
    if any(member.endswith("constants.pkl") for member in members):
        line = f"torch.save(torch.jit.load({name}).state_dict(), 'channels.pt')"
        return "a TorchScript program", f"If you trust it, run `{line}`"
    if any(member.startswith("xl/") for member in members):
        return "a spreadsheet", f"In MATLAB, run `G = readmatrix({name}); save channels.mat G`"
    if members:
        return "a zip archive with no .npy in it", "Unpack it, and name the file inside"
    if head[8:10] == b'{"':
        return "safetensors", f"Run `torch.save(safetensors.torch.load_file({name}), 'channels.pt')`"
    text = head.removeprefix(b"\xef\xbb\xbf").lstrip()
    if text.startswith((b"{", b"[")):
        return "JSON", f"Run `torch.save(json.load(open({name})), 'channels.pt')`"
    if re.match(rb"[-+(.\d][-+(),;.\d\seEij]*$", text):
        return "a table of numbers as text", f"In MATLAB, run `G = readmatrix({name}); save channels.mat G`"
    remedy = "In MATLAB or Octave, run `save -v7 channels.mat`; in Python, `np.savez('channels.npz', G=G, Hr=Hr)`"
    return "not in a format that we know", remedy
