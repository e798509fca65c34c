"""`risbf solve` with a folder as its output: a set that is solved and written a part at a time."""

import argparse
import dataclasses
import hashlib
import math
import os
import shutil
import time
from collections import Counter
from pathlib import Path

import numpy as np
import torch

from risbf_torch.call.route import choose_route
from risbf_torch.call.solve import faults_unreported
from risbf_torch.cli import common, instances, problem
from risbf_torch.io.sets.folder import SetFolder
from risbf_torch.io.sets.records import as_records, with_fixed_phases
from risbf_torch.measuring import scores
from risbf_torch.model.channels import Channels
from risbf_torch.model.solution import Solution, Status
from risbf_torch.objectives.base import Objective
from risbf_torch.solvers.base import Solver
from risbf_torch.support.arguments import flag
from risbf_torch.support.console import progress_bar
from risbf_torch.support.warning import warn
from risbf_torch.surfaces.records import to_record

PART_BYTES, MOST_IN_PART = 2**25, 4096
"""The size of a part's channels, and the most instances in it. A stopped run loses at most one part a process."""

_NOT_SETTINGS = ("run", "command", "overrides", "output", "device", "backend", "file", "checkpoint")
"""Options that say only where and how the work is done. What the two files hold counts, but not their names."""


def names_folder(output: str | None) -> bool:
    return output is not None and (output.endswith(("/", os.sep)) or Path(output).is_dir())


def solve_into_folder(
    options: argparse.Namespace, method: str, solver: Solver, device: torch.device, rank: int, ranks: int
) -> None:
    """Solve every `ranks`-th part that is not finished. The processes need not know of each other."""
    for name in ("tune", "plot", "tensorboard"):
        if getattr(options, name) is not None:
            raise ValueError(
                f"{flag(name)} and a folder as --output do not go together. Try it on a small --count first"
            )
    supply = instances.supply_of(options)
    sample, sites, lines = supply.sample
    call = problem.call_of(options, solver.objective, sample, sites)
    choose_route(solver._recipe(), solver._job(sample, *call.values, limits=call.limits))  # a misfit shows now
    folder = _folder(options, method, solver, supply, call).begun()
    waiting = [part for part in folder.parts[rank::ranks] if not folder.is_finished(part)]
    if rank == 0:
        print(
            *lines,
            call.line,
            f"The set has {_parts(len(folder.parts))} of up to {folder.part_size:,}.",
            sep="\n",
            flush=True,
        )

    tally, solver = _Tally(solver.objective), solver.to(device)
    with progress_bar(rank == 0) as bar, faults_unreported(), torch.no_grad():
        total = len(folder.parts[rank::ranks])
        task = bar.add_task("Parts", total=total, completed=total - len(waiting))
        for part in waiting:
            channels = supply.take(folder.span(part))
            solution = solver(channels.to(device), *call.values, limits=call.limits).to("cpu")
            records = as_records(channels, with_fixed_phases(channels, solution, solver.surface))
            if part == waiting[0]:
                _warn_of_room(folder.path, len(waiting) * ranks * records.nbytes)
            folder.write(part, records)
            tally.add(solution)
            bar.advance(task)
    who = f"Process {rank}: " * (ranks > 1)
    print(f"{who}{tally.summary()}Wrote {_parts(len(waiting))} to {folder.path}, and kept {total - len(waiting):,}.")


def _parts(count: int) -> str:
    return f"{count:,} part" + "s" * (count != 1)


def _folder(
    options: argparse.Namespace, method: str, solver: Solver, supply: instances.Supply, call: problem.Call
) -> SetFolder:
    """The folder that these options ask for. A file is known by its first and last sample, wherever it lies."""
    sample = supply.sample.channels
    given = {name: x for name, x in vars(options).items() if name not in _NOT_SETTINGS and x is not False}
    settings = {name: x for name, x in given.items() if x not in (None, [])} | {"method": method}
    settings["values"] = [np.asarray(value).tolist() for value in call.values]
    if call.limits is not None:
        settings["limits"] = {name: np.asarray(x).tolist() for name, x in vars(call.limits).items() if x is not None}
    if state := solver.state_dict():
        settings["schedule"] = _digest(*state.values())
    if common.source_of(options).files():
        ends = sample, supply.take(range(supply.count)[-1:])
        settings["input"] = _digest(*(tensor for end in ends for tensor in end._tensors().values()))
    streams = sample.streams if sample.user_antennas > 1 else None
    fields = _part_size(sample), list(sample.groups), streams, to_record(solver.surface), settings
    return SetFolder(Path(options.output), supply.count, *fields)


def _digest(*tensors: torch.Tensor) -> str:
    return hashlib.sha256(b"".join(tensor.numpy(force=True).tobytes() for tensor in tensors)).hexdigest()[:16]


def _part_size(sample: Channels) -> int:
    """A power of two, or 1 if one record is larger than a part."""
    fitting = PART_BYTES / sum(link.nbytes for link in sample[...].links.values())
    most = MOST_IN_PART / math.prod(sample.batch_shape)
    return 2 ** max(int(math.log2(min(fitting, most))), 0)


def _warn_of_room(path: Path, needed: int) -> None:
    if needed > (free := shutil.disk_usage(path).free):
        warn(f"{path}: the rest of the set takes about {needed / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB are free")


@dataclasses.dataclass
class _Tally:
    """What this run has solved."""

    objective: Objective
    begun: float = dataclasses.field(default_factory=time.perf_counter)
    total: float = 0.0
    solved: int = 0
    statuses: Counter[int] = dataclasses.field(default_factory=Counter)

    def add(self, solution: Solution) -> None:
        found = scores(solution, self.objective)
        self.total += float(np.nansum(found))
        self.solved += int(np.isfinite(found).sum())
        self.statuses.update(solution.status.flatten().tolist())

    def summary(self) -> str:
        if not (count := self.statuses.total()):
            return ""
        rate = count / (time.perf_counter() - self.begun)
        text = f"Solved {self.solved:,} of {count:,} instances, at {rate:,.0f} a second."
        if self.solved:
            text += f" Their mean {self.objective.heading} is {self.total / self.solved:.2f} {self.objective.unit}."
        usual = Status.CONVERGED, Status.ITERATION_LIMIT
        others = [f"{n:,} of {count:,}: {Status(x).advice}" for x, n in sorted(self.statuses.items()) if x not in usual]
        return "".join(f"{line}\n" for line in (text, *others))
