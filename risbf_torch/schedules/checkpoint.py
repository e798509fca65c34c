"""Learned schedules on disk: our own JSON files, and Lightning's checkpoints. Neither can run code."""

import json
import math
import zipfile
from pathlib import Path
from typing import Any

import torch

from risbf_torch.schedules.schedule import added_columns
from risbf_torch.support.files import FileError, bundled, check_version, read_small, require_file, write_atomically

FORMAT, VERSION = "risbf-schedule", 4
"""Version 2 adds the options `relative` and `layers`, with which the rows are knots. Version 3 adds `separate_passes`
and its two columns. Version 4 adds the accelerated step's `ADDED_COLUMNS`, which a file of an earlier version gets as
it is read."""

LIGHTNING_KEY = "risbf_schedule"
"""Where a Lightning checkpoint holds the same record as a schedule file."""


def make_record(solver: str, step: str, options: dict[str, Any], columns: Any, config: Any) -> dict[str, Any]:
    head = {"format": FORMAT, "version": VERSION, "solver": solver, "step": step}
    return {**head, "options": options, "schedule": columns, "config": config}


def write_record(path: str | Path, record: dict[str, Any]) -> None:
    with write_atomically(path) as temporary:
        temporary.write_text(json.dumps(record, indent=1, allow_nan=False) + "\n", encoding="utf-8")


def shipped_files(solver: str | None) -> dict[str, Path]:
    """A solver's shipped files by name: a step rule, followed by the depth where that is not the rule's default."""
    prefix = str(solver).lower().removesuffix("layers")
    return {path.stem.partition("-")[2]: path for path in bundled("checkpoints").glob(f"{prefix}-*.json")}


def depth_of(record: dict[str, Any]) -> int:
    return record["options"].get("layers") or len(next(iter(record["schedule"].values())))


def read_shipped(name: str, solver: str, layers: int) -> dict[str, Any]:
    """The shipped schedule of that step rule and depth."""
    records = (read_record(found, solver) for found in shipped_files(solver) if found.partition("-")[0] == name)
    by_depth = {depth_of(record): record for record in records}
    if layers not in by_depth:
        depths = " and ".join(", ".join(map(str, sorted(by_depth))).rsplit(", ", 1))
        raise ValueError(
            f"layers: the {name} schedule is shipped with {depths} layers, not {layers}; `risbf train` makes others"
        )
    return by_depth[layers]


def read_record(source: str | Path, solver: str | None) -> dict[str, Any]:
    """The record that `source` names or holds, checked to be a sound one for `solver`, or for any."""
    shipped = shipped_files(solver)
    path = shipped.get(source, Path(source)) if isinstance(source, str) else source
    if not path.exists():
        raise FileError(f"{source}: no such file, and no shipped schedule ({', '.join(sorted(shipped))})")
    with require_file(path).open("rb") as file:
        record = read_lightning(path).get(LIGHTNING_KEY) if file.read(2) == b"PK" else _from_json(path)
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise FileError(f"{path}: not a schedule saved by risbf_torch")
    check_version(path, record.get("version"), VERSION)
    if solver not in (None, record.get("solver")):
        raise FileError(
            f"{path}: holds a schedule for {record.get('solver')}, not for {solver}. On the command line, give the "
            "--problem that it was trained for: qos for AMBF, mmf for APSA, or rate for RateLayers"
        )
    table = record.get("schedule")
    columns = list(table.values()) if isinstance(table, dict) else []
    if not columns or not all(isinstance(c, list) and c and len(c) == len(columns[0]) for c in columns):
        raise FileError(f"{path}: damaged: the schedule's columns are missing or differ in length")
    if not all(type(x) in (int, float) and 0 <= x < math.inf for column in columns for x in column):
        raise FileError(f"{path}: damaged: the schedule holds a value that is negative or not a finite number")
    if record["version"] < 4 and record.get("step") == "accelerated":
        record["schedule"] |= added_columns(len(columns[0]))
    return record


def _from_json(path: Path) -> Any:
    try:
        return json.loads(read_small(path))
    except ValueError as error:
        raise FileError(f"{path}: neither a Lightning checkpoint nor whole JSON ({error})") from None


def read_lightning(path: Path) -> dict[str, Any]:
    """All that a Lightning checkpoint holds."""
    if not zipfile.is_zipfile(require_file(path)):
        raise FileError(f"{path}: a truncated checkpoint")
    try:
        return dict(torch.load(path, map_location="cpu", weights_only=True).items())
    except Exception as error:  # torch raises many kinds on a damaged or code-bearing file
        raise FileError(
            f"{path}: damaged, or holds more than tensors and plain values ({type(error).__name__})"
        ) from None
