"""The checks of a device: answers, gradients, CUDA graphs and speed."""

import functools
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch

from risbf_torch.cli.check import cases
from risbf_torch.cli.check.cases import POWER, TARGET, Case, called, plain
from risbf_torch.cli.check.judging import CLOSE, NEAR, Leeway, Verdict, judged
from risbf_torch.model.solution import Solution
from risbf_torch.solvers.apsa import APSA
from risbf_torch.solvers.base import Solver
from risbf_torch.solvers.joint import JointMMF, JointQoS

CPU = torch.device("cpu")

FULL_BATCH = {"cpu": 256, "cuda": 8192}
"""Instances that keep a device busy, for its speed."""


class Result(NamedTuple):
    verdict: Verdict
    seconds: float | None = None  # of an instance
    on_cpu: float | None = None  # the same for what it is compared with


class Check(NamedTuple):
    name: str
    where: str
    run: Callable[[], Result]


def checks_of(device: torch.device, count: int) -> list[Check]:
    """Every check of a device, most of them on `count` instances."""
    return [*_solves(count, device), *_gradients(device), *_graphs(count, device), *_speeds(device)]


@torch.no_grad()
def _timed(work: Callable[[], Solution]) -> tuple[Solution, float]:
    """The answer on the CPU, and the seconds of an instance once the kernels are compiled."""
    work().to(CPU)
    start = time.perf_counter()
    found = work().to(CPU)
    return found, (time.perf_counter() - start) / found.power.numel()


@functools.lru_cache(4)
def _answer(case: Case, count: int, backend: str, device: torch.device) -> tuple[Solution, float]:
    solver, channels = case.make(backend=backend).to(device), case.draw(count).to(device)
    return _timed(lambda: case.call(solver, channels))


def _compared(
    case: Case, count: int, backend: str, device: torch.device, against: str | None, leeway: Leeway
) -> Result:
    """Judge a back end on a device, beside another on the CPU."""
    expected, on_cpu = (None, None) if against is None else _answer(case, count, against, CPU)
    found, seconds = _answer(case, count, backend, device)
    return Result(judged(case.make(), case.draw(count), found, expected, leeway), seconds, on_cpu)


def _solves(count: int, device: torch.device) -> Iterator[Check]:
    def check(name: str, case: Case, backend: str, place: torch.device, against: str | None, leeway: Leeway) -> Check:
        run = functools.partial(_compared, case, count, backend, place, against, leeway)
        return Check(name, f"{backend}, {place}", run)

    has_gpu = device.type == "cuda"
    for name, case in cases.STEPS.items():
        for backend, place in [("numba", CPU)] + [("torch", device), ("cuda", device)] * has_gpu:
            yield check(name, case, backend, place, "torch", CLOSE)
    for name, case in cases.SOLVES.items():
        on_cpu, on_gpu = ("numba", "cuda") if case.has_kernels else ("torch", "torch")
        yield check(name, case, on_gpu if has_gpu else on_cpu, device, on_cpu if has_gpu else None, case.leeway)


def _gradients(device: torch.device) -> Iterator[Check]:
    def check(solver: Solver) -> Result:
        exact = plain(2).to(device, torch.complex128)
        solver = solver.to(device).requires_grad_(False)

        def loss(shift: torch.Tensor) -> torch.Tensor:
            found = called(solver, exact.replace(direct=exact.direct + shift * exact.direct.roll(1, -1)))
            return found.objective.log().sum()

        shift = torch.zeros((), dtype=torch.float64, device=device, requires_grad=True)
        start = time.perf_counter()
        slope = torch.autograd.grad(loss(shift), shift)[0].item()
        seconds = (time.perf_counter() - start) / len(exact)
        step = shift.detach() + 1e-6
        error = abs((loss(step) - loss(-step)).item() / 2e-6 / slope - 1)
        return Result(Verdict(f"{error:.0e} from differences", error < 0.02), seconds)

    solvers = {
        "APSA, 3 layers": APSA.unrolled(3, backend="torch"),
        "JointQoS": JointQoS(backend="torch", tolerance=1e-7),
    }
    for name, solver in solvers.items():
        yield Check(f"gradient of {name}", f"torch, {device}", functools.partial(check, solver))


def _graphs(count: int, device: torch.device) -> Iterator[Check]:
    def check(backend: str) -> Result:
        solver, channels = APSA.pretrained(backend=backend).to(device), plain(count)
        moved = channels.to(device)
        replay = solver.capture(moved[[*range(1, count), 0]], 2 * POWER, TARGET)
        (expected, _) = _timed(lambda: called(solver, moved))
        (found, seconds) = _timed(lambda: replay(moved, POWER, TARGET))
        return Result(judged(solver, channels, found, expected, CLOSE), seconds)

    for backend in ("torch", "auto") if device.type == "cuda" else ():
        yield Check("capture of APSA.pretrained", f"{backend}, {device}", functools.partial(check, backend))


def _speeds(device: torch.device) -> Iterator[Check]:
    def check(case: Case) -> Result:
        count = FULL_BATCH[device.type]
        found, seconds = _answer(case, count, "auto", device)
        verdict = judged(case.make(), case.draw(count), found, None, NEAR)
        _, on_cpu = _answer(case, FULL_BATCH["cpu"], "auto", CPU)
        speed = f"{1 / seconds:,.0f} a second" + f", {on_cpu / seconds:.1f} times the CPU" * (device != CPU)
        return Result(verdict._replace(found=speed) if verdict.holds else verdict, seconds, on_cpu)

    for name, make in (("APSA.pretrained", APSA.pretrained), ("JointMMF", JointMMF)):
        yield Check(f"speed of {name}", f"auto, {device}", functools.partial(check, Case(make)))
