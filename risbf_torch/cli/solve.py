"""`risbf solve`."""

import argparse
import functools
import itertools
import math
import os
import time
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

from risbf_torch import distributed, io
from risbf_torch.call.footprint import bytes_for
from risbf_torch.call.route import choose_route
from risbf_torch.call.solve import faults_unreported
from risbf_torch.catalogue.methods import METHODS, ON_ANY_SURFACE, WITH_LAYERS, make_solver
from risbf_torch.catalogue.problems import described
from risbf_torch.cli import common, instances, problem, results, sets, surface
from risbf_torch.engine.phases import random_phases
from risbf_torch.io.native import check_suffix
from risbf_torch.measuring import warm_up, worst_outages
from risbf_torch.model.channels import Channels
from risbf_torch.model.limits import Limits
from risbf_torch.model.solution import Solution
from risbf_torch.model.surface import imitation
from risbf_torch.solvers.base import Solver
from risbf_torch.support.arguments import flag
from risbf_torch.support.console import progress_bar
from risbf_torch.support.files import check_writable
from risbf_torch.support.memory import require_memory
from risbf_torch.support.progress import listening

DESCRIPTION = """\
Solve simulated channels, or channels from files.

It prints the mean result. With no file, it simulates 64 instances of the
paper's set-up: 32 antennas, 100 elements and two groups of three users.
A flag that ends in -db or -dbm is in decibels. Other powers are linear.

Examples:

  risbf solve --problem qos --target-db 10
  risbf solve --problem mmf --method paper --count 8 --plot convergence.png
  risbf solve mine.mat --problem rate --power-dbm 20 --output solution.mat
  risbf solve --problem mmf --count 100000 --output set/
"""

_METHODS_HELP = (
    "joint (the default) gives the best answers. learned is nearly as good, and faster. unrolled is the same layers, "
    "untrained. paper is the paper's algorithm as published, and learned-paper is its step with learned step sizes. "
    "Baselines: {}"
)

_OWN_METHODS = ("joint", "paper", *WITH_LAYERS)
_LOGGED = 32
"""Instances that go to TensorBoard."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [FILE] [flags]"
    parser.add_argument(
        "file",
        nargs="?",
        metavar="FILE",
        help="a file of channels: MATLAB, Octave, NumPy, torch, pickle or HDF5. Or a solved set",
    )
    problem.add_arguments(parser)

    group = parser.add_argument_group("the solver")
    add = group.add_argument
    methods = _METHODS_HELP.format(", ".join(name for name in METHODS if name not in _OWN_METHODS))
    add("--method", type=str.lower, choices=list(METHODS), metavar="NAME", help=methods)
    add(
        "--layers",
        type=int,
        metavar="N",
        help="the depth. learned also comes with 12 layers, and learned-paper with 512 (qos) or 80 (mmf)",
    )
    add("--checkpoint", metavar="FILE", help="solve with a schedule from `risbf train` or --tune")
    add(
        "--tune",
        nargs="?",
        const="",
        metavar="FILE.json",
        help="first tune the learned step sizes on these channels. With a file name, save them too",
    )
    add("--starts", type=int, metavar="N", help="joint only: keep the best of N tries (default: as the problem needs)")
    add(
        "--shared-surface",
        action="store_true",
        help="joint, learned and unrolled: one set of phases serves the last sample axis, such as the subcarriers",
    )
    add(
        "--shared-power",
        action="store_true",
        help="joint only, for the rate: the budget is for the mean power along the last sample axis",
    )
    add(
        "--outage",
        type=float,
        metavar="P",
        help="joint only, on estimated channels: the probability that a user misses its SINR, from 1e-5 to 0.5",
    )
    add("--phase-bits", type=int, metavar="N", help="allow only 2^N phases")
    add("--seed", type=int, default=0, help="the seed of the simulation and of the starting phases (default 0)")
    add(
        "--backend",
        type=str.lower,
        default="auto",
        help="auto (the default), numba (compiled, for a CPU), cuda (compiled, for a GPU) or torch (slower)",
    )
    common.add_device_argument(group)

    add = parser.add_argument_group("output").add_argument
    add(
        "--output",
        metavar="FILE",
        help="save the solution as .npz or .mat. A name that ends in / is a folder: the channels and their solutions "
        "go there a part at a time, and the same command carries a stopped run on",
    )
    add("--plot", metavar="FILE", help="save a chart of the convergence as .png, .pdf or .svg")
    add("--tensorboard", metavar="DIR", help=f"log the first {_LOGGED} instances beside the paper's algorithm")
    surface.add_arguments(parser)
    instances.add_arguments(parser)


def run(options: argparse.Namespace) -> None:
    several = "RANK" in os.environ and int(os.environ.get("WORLD_SIZE", 1)) > 1
    rank, ranks = (int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])) if several else (0, 1)
    leader = rank == 0
    device = common.usable_device(
        f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if several and options.device == "cuda" else options.device
    )
    method, solver = _solver(options)
    if sets.names_folder(options.output):
        return sets.solve_into_folder(options, method, solver, device, rank, ranks)
    _check_outputs(options)
    channels, sites, lines = instances.channels_of(options)
    values, limits, line = problem.call_of(options, solver.objective, channels, sites)
    choose_route(solver._recipe(), solver._job(channels, *values, limits=limits))  # a misfit shows before any work
    lines.append(line)
    if options.problem != "qos" and common.source_of(options).files():
        lines += common.power_over_noise(options, values[0], channels)
    if device.type == "cpu" and torch.cuda.is_available():
        lines.append("Solving on the CPU, though a GPU is visible: add --device cuda to use it.")
    count = math.prod(channels.batch_shape)
    each = bytes_for(channels, solver._recipe().method.loops)
    curves = 16 * 10_000 * count * bool(options.plot)
    require_memory(each + curves + 64 * count * (channels.elements + channels.antennas * channels.users), "this solve")
    if leader:
        print("\n".join(lines), flush=True)

    if options.tune is not None:
        solver = _tuned(options, solver, channels.to(device), values, limits, leader)
    if several:
        dist.init_process_group("gloo")
    with faults_unreported(), torch.no_grad():
        solve = functools.partial(_solve, channels=channels, values=values, device=device, shown=leader, limits=limits)
        solution, seconds = solve(solver.to(device), trace=bool(options.plot))
        if leader and options.output:
            _save(options.output, solver, solution, values, limits)
        baseline = None
        if channels.elements:
            by_chance, reflection = _on_random_phases(options, method, solver, channels)
            baseline, _ = solve(by_chance.to(device), reflection=reflection)
        if leader:
            is_weighted = options.target_db is not None
            outages = worst_outages(solver.objective, solver.surface, channels, values[-1], solution)
            results.print_summary(method, solver.objective, solution, baseline, seconds / count, is_weighted, outages)
            if limits is not None:
                results.print_fullest(solver._job(channels, *values, limits=limits), solution)
            first = _rows(channels, 0, _LOGGED, solver._takes_bands).to(device)
            results.write_views(options, method, solver, first, values, limits, solution)
    if several:
        dist.destroy_process_group()


def _tuned(
    options: argparse.Namespace,
    layers: Any,
    channels: Channels,
    values: tuple[Any, ...],
    limits: Limits | None,
    is_leader: bool,
) -> Solver:
    """Tune the layers. Every process does so alike, and the leader reports and saves."""
    from risbf_torch.training.tuning import tune_and_judge

    begun = time.perf_counter()
    tuned, gain, held_out = tune_and_judge(layers, channels, values, {"limits": limits}, seed=options.seed)
    if is_leader:
        verdict = f"gained {gain:.2f} dB" if gain > 0 else "gained nothing, so the schedule stays as it was,"
        print(f"Tuning took {time.perf_counter() - begun:.0f} s, and {verdict} on {held_out} held-out instances.")
        if options.tune:
            tuned.save(options.tune, {"tuned": {"gain_db": max(gain, 0.0), "held_out": held_out}})
            print(f"Wrote {options.tune}, for --checkpoint", flush=True)
    return tuned


def _save(path: str, solver: Solver, solution: Solution, values: tuple[Any, ...], limits: Limits | None) -> None:
    utility = described(solver.objective)
    purpose: dict[str, Any] = {
        "limits": limits,
        "utility": utility,
        "least_sinr": None if utility is None else values[-1],
    }
    io.save_solution(path, solution, surface=solver.surface, outage=solver.outage, **purpose)


def _on_random_phases(
    options: argparse.Namespace, method: str, solver: Solver, channels: Channels
) -> tuple[Solver, torch.Tensor]:
    """Random phases, and a solver for their precoder: the same one where it can be, so that no kernel is compiled."""
    if method not in _OWN_METHODS:
        solver = make_solver("joint", solver.objective, phase_bits=options.phase_bits, surface=solver.surface)
    phases = random_phases(channels.elements, options.seed, channels._incoming)
    return solver, phases if solver.surface is None else imitation(solver.surface, phases)


def _solver(options: argparse.Namespace) -> tuple[str, Solver]:
    method = options.method or (
        "learned" if options.checkpoint or options.layers or options.tune is not None else "joint"
    )
    if options.tune is not None and method not in WITH_LAYERS:
        raise ValueError(f"--tune goes with --method {' or '.join(WITH_LAYERS)}, not {method}")
    extra: dict[str, Any] = {}
    owners = {
        "checkpoint": ("learned",),
        "layers": WITH_LAYERS,
        "starts": ("joint",),
        "shared_surface": ("joint", "learned", "unrolled"),
        "shared_power": ("joint",),
        "outage": ("joint",),
    }
    for option, methods in owners.items():
        if (value := getattr(options, option)) is not None and value is not False:
            if method not in methods:
                raise ValueError(f"{flag(option)} goes with --method {' or '.join(methods)}, not {method}")
            extra["source" if option == "checkpoint" else option] = value
    if (chosen := surface.surface_of(options)) is not None:
        if method not in ON_ANY_SURFACE:
            raise ValueError(f"--surface goes with --method {', '.join(ON_ANY_SURFACE)}, not {method}")
        extra["surface"] = chosen
    elif method == "ideal-design":
        raise ValueError("--method ideal-design needs a --surface that is not ideal")
    if options.plot and method not in _OWN_METHODS:
        raise ValueError(f"--plot: the method {method} records no curve to draw")
    shared = {"seed": options.seed, "backend": options.backend, "phase_bits": options.phase_bits}
    return method, make_solver(method, problem.objective_of(options), **shared, **extra)


def _check_outputs(options: argparse.Namespace) -> None:
    inputs = [*common.input_files(options), options.checkpoint or ""]
    if options.output:
        check_suffix(options.output)
        check_writable(options.output, inputs)
    if options.tune:
        if Path(options.tune).suffix.lower() != ".json":
            raise ValueError(
                f"--tune: expected a name that ends in .json, got {options.tune}. If that is the file of channels, "
                "put it before --tune"
            )
        check_writable(options.tune, inputs)
    if options.plot:
        from risbf_torch.charts.plots import check_picture_name

        check_picture_name(options.plot)
        check_writable(options.plot, inputs)
    if options.tensorboard:
        Path(options.tensorboard).mkdir(parents=True, exist_ok=True)
        check_writable(Path(options.tensorboard, "events"))


def _rows(channels: Channels, start: int, stop: int, in_bands: bool) -> Channels:
    """Instances of the flattened batch; or, `in_bands`, the whole bands that begin with them."""
    if not (in_bands and channels.batch_shape):
        return channels if in_bands else channels.rows(start, stop)
    band = channels.batch_shape[-1]
    return channels.rows(start, -(-stop // band) * band)._map(lambda tensor, _: tensor.unflatten(0, (-1, band)))


def _solve(
    solver: Solver, channels: Channels, values: tuple[Any, ...], device: torch.device, shown: bool, **named: Any
) -> tuple[Solution, float]:
    """Solve in pieces that grow until each takes about a second, to move the progress bar."""
    warm_up(solver, channels.rows(0, 1).to(device), *values)
    in_bands = solver._takes_bands
    count = math.prod(channels.batch_shape)
    size = count if dist.is_initialized() else 4096 if device.type == "cuda" else 8 * torch.get_num_threads()
    name = type(solver).__name__
    bar = progress_bar(shown)
    task = bar.add_task(name, total=count)
    steps = itertools.count(1)
    parts = []
    done = 0
    begun = time.perf_counter()
    with bar, listening(lambda: bar.update(task, description=f"{name}, outer step {next(steps)}")):
        while done < count:
            rows = _rows(channels, done, done + size, in_bands)
            start = time.perf_counter()
            if dist.is_initialized():
                parts.append(distributed.solve(solver, rows, *values, device=device, **named))
            else:
                parts.append(solver(rows.to(device), *values, **named).to("cpu"))
            if time.perf_counter() - start < 0.5:
                size *= 2
            done += math.prod(rows.batch_shape)
            bar.update(task, completed=done)
    return Solution.cat(parts).reshape(channels.batch_shape), time.perf_counter() - begun
