"""How much memory a call needs: the size of its chunks, and the refusal of what cannot fit."""

import functools
import math

import torch

from risbf_torch.call.effort import MOST_OPENINGS
from risbf_torch.call.route import Route
from risbf_torch.custom.method import MethodOfMultipliers
from risbf_torch.engine.problem import Job, Model
from risbf_torch.engine.steps.combiners import element_count
from risbf_torch.engine.steps.metric import is_lean
from risbf_torch.engine.working_set import MOST_GROWTH, working_size
from risbf_torch.methods.dual import Dual
from risbf_torch.methods.method import Loops
from risbf_torch.methods.outer.descent import PAIRS
from risbf_torch.model.channels import Channels
from risbf_torch.model.surface import is_amplifying
from risbf_torch.support.memory import available_bytes, require_memory
from risbf_torch.surfaces.examine import parameter_count

CPU_MEMORY_LIMIT = 2**29
"""The default `memory_limit` on the CPU. For a batch within it, a GPU is not asked what it has free."""

_SMALL = 2**26
"""Bytes of one instance for which it is not worth asking the system whether they are free."""


def chunk_size(route: Route, job: Job) -> int:
    """How many instances to solve at a time. Raises if the results, or the work on one instance, cannot fit."""
    device, count, links = job.noise.device, job.batch.numel(), job.problem.outgoing
    calls_surface = job.calls_surface and job.turns_surface
    if route.is_outer or calls_surface:
        _require_room_for_one(_outer_bytes(job, route.band, _reflection_size(job) // 2), job, route.band)
    if (results := 2 * count * _result_bytes(job)) > CPU_MEMORY_LIMIT:  # the chunks' results, and those joined
        require_memory(results, f"channels: the solutions of {count:,} instances", device)
    parameters = links.shape[-1]
    if job.surface is not None and calls_surface:  # only now is there room to try the surface
        parameters = parameter_count(
            job.surface, parameters, links.dtype, device, links.is_cpu or route.recipe.synchronises
        )
    if isinstance(route.method, MethodOfMultipliers):
        needed = route.method.openings(job) * _custom_bytes(job, parameters)
    elif isinstance(route.method, Dual):
        needed = _dual_bytes(job, route.method.joint.openings + 1)
    elif route.is_outer:
        needed = _outer_bytes(job, route.band, parameters)
    else:
        needed = _engine_bytes(job, route.method.loops, route.band, parameters)
    _require_room_for_one(needed, job, route.band)
    limit = memory_limit(route.recipe.memory_limit, needed * count // route.band, device)
    return route.band * max(1, limit // needed)


def memory_limit(given: int | None, wanted: int, device: torch.device) -> int:
    """The bytes that a chunk may take, of a batch that takes `wanted`. A GPU's default is half of what is free."""
    if given is not None:
        return given
    if device.type != "cuda" or wanted <= CPU_MEMORY_LIMIT:
        return CPU_MEMORY_LIMIT
    return max(available_bytes(device) // 2, 1)


@functools.lru_cache(64)
def working_bytes(
    users: int,
    groups: int,
    antennas: int,
    elements: int,
    feeds: int = 1,
    loops: Loops = Loops.ACCELERATED,
    band: int = 1,
) -> int:
    """An upper estimate for one instance on any back end with no gradients, for a method that runs these `loops`."""
    values = elements * (2 * feeds * antennas + 6 * users) + 12 * users * (antennas + groups)
    if loops & (Loops.AMBF | Loops.APSA):
        values += 2 * elements * users * groups + 8 * users**2 + 12 * groups * users**2 * (Loops.AMBF in loops)
    if Loops.WORKING_SET in loops:
        values += MOST_OPENINGS * 8 * groups * (users + elements + antennas)
        users = min(users, MOST_GROWTH * working_size(users, groups, antennas))
    if Loops.ACCELERATED in loops and is_lean(users, groups, antennas, feeds, band):
        values += 16 * elements * users + 40 * users**2
    elif Loops.ACCELERATED in loops:
        values += 6 * elements * users * groups + 3 * min(2 * users * groups, elements) ** 2
        values += (8 + 12 * groups) * users**2
    return 16 * values + 2**14


def bytes_for(channels: Channels, loops: Loops) -> int:
    """`working_bytes` for one of these channels."""
    rows = channels.users * channels.user_antennas
    columns = channels.group_count * channels.streams
    feeds = 1 if channels.cascade is None else rows
    return working_bytes(rows, columns, channels.antennas, channels.elements, feeds, loops)


def _require_room_for_one(needed: int, job: Job, band: int) -> None:
    if needed > _SMALL:
        users, groups = job.problem.own.shape[-2:]
        sizes = f"{users} users, {groups} groups and {job.problem.outgoing.shape[-1]} elements"
        channels = f"{band} channels, " if band > 1 else ""
        require_memory(needed, f"channels: one instance of {channels}{sizes}", job.noise.device)


def _reflection_size(job: Job) -> int:
    elements = job.problem.outgoing.shape[-1]
    return elements if job.surface is None else math.prod(job.surface.shape(elements))


def _result_bytes(job: Job) -> int:
    """The size of one instance's solution, with no curves."""
    streams, columns = job.problem.own.shape[-2:]
    direct = job.problem.direct
    return direct.itemsize * (_reflection_size(job) + direct.shape[-1] * columns + streams * job.user_antennas + 4)


def _engine_bytes(job: Job, loops: Loops, band: int, parameters: int) -> int:
    """The working memory of one instance, or of one band with the system in its surface's `parameters`."""
    streams, groups = job.problem.own.shape[-2:]
    feeds, elements, antennas = job.problem.incoming.shape[-3:]
    turning = _combiner_elements(job) + (parameters if job.turns_surface or job.is_papers_model else 1)
    amplifies = is_amplifying(job.system().surface)
    if job.calls_surface and (job.turns_surface or amplifies):
        each = working_bytes(streams, groups, antennas, turning, feeds, loops, max(band, 2))  # never the lean step
        each += 64 * streams * groups * (job.problem.direct.shape[-2] * elements + 4 * parameters)  # for autograd
        each += 64 * (antennas + elements) * antennas * amplifies
    else:
        each = working_bytes(streams, groups, antennas, turning, feeds, loops, band)
    each += 0 if job.is_papers_model else 2 * _links_bytes(job)
    each += 0 if job.harmonics is None else 48 * elements * len(job.harmonics.coefficients)
    each += 0 if job.limits is None else 64 * antennas * (job.limits.sites.count + groups)
    return each if band == 1 else band * each + 48 * parameters**2


def _combiner_elements(job: Job) -> int:
    return element_count(job.problem._replace(model=Model(job.user_antennas)))


def _links_bytes(job: Job) -> int:
    """Copies of one channel's links, and of what follows from them under a reflection."""
    feeds, elements, antennas = job.problem.incoming.shape[-3:]
    return job.problem.direct.itemsize * elements * (2 * feeds * antennas + 8 * job.problem.direct.shape[-2])


def _descent_bytes(parameters: int) -> int:
    return 8 * (4 * PAIRS + 32) * parameters


def _outer_bytes(job: Job, band: int, parameters: int) -> int:
    """The working memory of one band in the outer loop, whose surface has that many `parameters`."""
    streams, columns = job.problem.own.shape[-2:]
    feeds, elements, antennas = job.problem.incoming.shape[-3:]
    rows = job.problem.direct.shape[-2]
    whitening = 64 * (antennas + elements) * min(antennas, elements) * is_amplifying(job.system().surface)
    precoder = working_bytes(streams, columns, antennas + rows, 1 + _combiner_elements(job)) + whitening
    opening = working_bytes(rows, columns, antennas, elements + _combiner_elements(job), feeds)
    return band * (_links_bytes(job) + precoder) + _descent_bytes(parameters) + opening


def _dual_bytes(job: Job, openings: int) -> int:
    """The working memory of one instance in the dual method, whose openings race side by side."""
    (rows, antennas), elements = job.problem.direct.shape[-2:], job.problem.outgoing.shape[-1]
    descent = _descent_bytes(elements + 2 * rows * job.user_antennas)
    return openings * (_links_bytes(job) + descent + 16 * 12 * rows * (rows + antennas))


def _custom_bytes(job: Job, parameters: int) -> int:
    """The working memory of one opening for a user's own problem, less what the user's functions take."""
    (rows, antennas), columns = job.problem.direct.shape[-2:], job.problem.own.shape[-1]
    links = _links_bytes(job) * 16 // job.problem.direct.itemsize
    data = sum(16 * values.numel() // job.batch.numel() for values in (job.data or {}).values())
    coordinates = 16 * 8 * columns * rows * (rows + antennas)
    return 2 * (links + data) + coordinates + _descent_bytes(parameters + 2 * antennas * columns)
