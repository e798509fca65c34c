"""Following channels over time, with a warm start in each slot."""

from typing import Any

from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from risbf_torch.call.route import choose_route
from risbf_torch.call.solve import as_solution, outcomes_of
from risbf_torch.engine.problem import Job, Point
from risbf_torch.jobs.arguments import WarmStart, make_job
from risbf_torch.jobs.results import Outcome
from risbf_torch.model.channels import Channels
from risbf_torch.model.solution import Solution
from risbf_torch.solvers.base import Solver
from risbf_torch.support.batches import choose, joined
from risbf_torch.support.transforms import eager


class Tracker(nn.Module):
    """Solves the slots along the last batch axis one after another, each from the answer before it.

    It is called as its solver is, and every argument may differ between the slots. A `start` serves the first slot.
    Layers also carry their multipliers and prices from slot to slot. A slot with a fault is passed over. If the solver
    takes bands, those are the last axis, and the slots the one before it.

    Args:
        solver: any solver. A few layers suit it best, and `training.tune` fits them to this use.

    >>> import risbf_torch as rb
    >>> slots = rb.Scenario().sample(2, slots=5, correlation=0.9)
    >>> tuple(rb.Tracker(rb.APSA.unrolled(3))(slots, power=0.01).objective.shape)
    (2, 5)
    """

    def __init__(self, solver: Solver) -> None:
        super().__init__()
        if not isinstance(solver, Solver):
            raise TypeError(f"solver: expected one of this library's solvers, got {type(solver).__name__}")
        self.solver = solver

    @eager
    def forward(
        self, channels: Channels, *values: Any, trace: bool = False, start: WarmStart = None, **named: Any
    ) -> Solution:
        """Solve every slot. The arguments are those of the solver's call; `start` has no axis for the slots."""
        solver = self.solver
        whole = solver._ready(solver._job(channels, *values, **named), trace)
        batch, axis = whole.batch, len(whole.batch) - inner_axes(self)
        if axis < 0:
            bands = ", before that of the band" * solver._takes_bands
            raise ValueError(f"channels: expected a batch axis of slots{bands}, got the batch {list(batch)}")
        slots = [_slot(whole, axis, index) for index in range(batch[axis])]
        slots[0] = slots[0]._replace(start=self._first_start(channels, start, slots[0]))

        route, last, outcomes = choose_route(solver._recipe(), slots[0]), None, []
        for job in slots:
            job = job if last is None else job._replace(start=_in_batch(last, job))
            parts = outcomes_of(route, job, trace)
            outcomes += parts
            last = _carried(job, parts, last)
        by_slot = as_solution(route.recipe, outcomes, (batch[axis], *slots[0].batch))
        return by_slot.map(lambda tensor: tensor.movedim(0, axis))

    def _first_start(self, channels: Channels, start: WarmStart, first: Job) -> Point | None:
        """The call's `start`, checked on one instance of the channels, and spread over one slot."""
        if start is None:
            return None
        fixed = None if first.reflection is None else first.reflection[(0,) * len(first.batch)]
        given = make_job(channels.rows(0, 1)[0], 1.0, None, start, fixed, surface=self.solver.surface)
        if given.batch != first.batch[len(first.batch) - len(given.batch) :]:
            raise ValueError(f"start: expected the batch {list(first.batch)} of one slot, got {list(given.batch)}")
        return tree_map_only(Tensor, lambda x: x.expand(*first.batch, *x.shape[len(given.batch) :]), given.start)


def solver_in(module: nn.Module) -> Any:
    """A tracker's solver, and any other module itself."""
    return module.solver if isinstance(module, Tracker) else module


def inner_axes(module: nn.Module) -> int:
    """How many of the last batch axes a module solves as a whole: those of the slots and of a band."""
    solver = solver_in(module)
    return isinstance(module, Tracker) + (isinstance(solver, Solver) and solver._takes_bands)


def _slot(whole: Job, axis: int, index: int) -> Job:
    return tree_map_only(Tensor, lambda tensor: tensor.select(axis, index), whole)


def _in_batch(flat: Point, job: Job) -> Point:
    return tree_map_only(Tensor, lambda tensor: tensor.reshape(*job.batch, *tensor.shape[1:]), flat)


def _carried(job: Job, parts: list[Outcome], last: Point | None) -> Point:
    """The next slot's start, on a flat batch: this slot's answer, or the last one that had no fault."""
    point, fault = joined([(part.point, part.fault) for part in parts])
    if not job.has_surface:
        point = point._replace(reflection=job.problem.direct.new_ones(len(fault), 1))
    return point if last is None else choose(fault == 0, point, last)
