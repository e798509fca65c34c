"""The openings and the tolerance that a joint solver chooses for itself, from a job's sizes alone."""

import dataclasses

from risbf_torch.engine.problem import Job
from risbf_torch.engine.steps.metric import MANY_GROUPS
from risbf_torch.methods.joint import Joint
from risbf_torch.methods.large_groups import LargeGroupJoint
from risbf_torch.methods.rate_openings import AIMED
from risbf_torch.objectives.base import Objective

OPENINGS_A_PAIR, MOST_OPENINGS = 2, 64
"""The openings for each ordered pair of users in one group, over the antennas; and their limit. Local optima grow in
number with those pairs."""

OPENINGS_FOR_HEATS, HEATS = 16, 4
"""From this many such openings on, half of them do better, if they race in that many heats."""

FAIR_OPENINGS, FEW_ANTENNAS = 16, 8
"""The openings for large groups; and the antennas under which they grow, since each then costs less and finds less."""

BAND_OPENINGS = 12
"""And those for a band inside the step, where an opening is cheap. The outer loop gives each a descent."""

MODEL_OPENINGS = 6
"""And the least for groups under limits or with combiners, either of which adds local optima."""

UNICAST_OPENINGS, MANY_USERS = 5, 24
"""The most random openings for unicast users; and the users from which one does as well, since the optima are alike."""

BESIDE_AIMED = 2
"""And those for their sum rate under limits, where openings cost more. The aimed ones come on top."""

FULL_LOAD = 0.75
"""The streams an antenna over which the dual method opens with some of them off."""

MOST_LOOSENESS = 64
"""The largest factor on the tolerance. From about 100 on, the steps end before they have begun to gain."""


def with_openings(joint: Joint, objective: Objective, job: Job, is_band_in_step: bool, is_plain: bool) -> Joint:
    """The method with the openings that the job needs.

    It `is_plain` with one antenna a user, and no rounds, outer loop, band or grid.
    """
    for_pairs = round(OPENINGS_A_PAIR * job.group_pairs / job.problem.direct.shape[-1])
    if isinstance(joint, LargeGroupJoint):
        openings = min(FAIR_OPENINGS * max(FEW_ANTENNAS // job.problem.direct.shape[-1], 1), MOST_OPENINGS)
    elif is_plain and has_spare_antennas(job) and not (objective.by_group or job.turns_surface):
        openings = 0  # the problem has one optimum
    elif is_plain and has_spare_antennas(job) and job.problem.own.shape[-1] >= MANY_GROUPS:
        is_aimed = objective.by_group and job.turns_surface
        most = BESIDE_AIMED if is_aimed and job.limits is not None else UNICAST_OPENINGS
        openings = min(joint.openings, most) if job.problem.own.shape[-1] < MANY_USERS else 1
    elif is_plain and not objective.by_group and for_pairs >= OPENINGS_FOR_HEATS:
        return dataclasses.replace(joint, openings=min(for_pairs // 2, MOST_OPENINGS), heats=HEATS)
    else:
        has_more_optima = job.group_pairs > 0 and (job.limits is not None or job.user_antennas > 1)
        least = BAND_OPENINGS if is_band_in_step else MODEL_OPENINGS * has_more_optima
        openings = max(joint.openings, min(for_pairs, MOST_OPENINGS), least)
    return dataclasses.replace(joint, openings=openings)


def with_dual_openings(joint: Joint, job: Job) -> Joint:
    """The same for the dual method. Which streams to serve is in doubt only if they take nearly all the antennas."""
    streams, antennas = job.problem.own.shape[-2], job.problem.direct.shape[-1]
    openings = 2 * joint.openings if streams > FULL_LOAD * antennas else 1 + AIMED * job.turns_surface
    return dataclasses.replace(joint, openings=openings)


def with_tolerance(joint: Joint, objective: Objective, job: Job) -> Joint:
    """The method with a looser tolerance for many users, whose last steps creep along an almost flat ridge.

    That of the sum rate grows less, since a user who is worth serving may take many small steps to show it.
    """
    users = job.problem.own.shape[-2]
    if users < MANY_USERS or not job.turns_surface or not has_spare_antennas(job):
        return joint
    looseness = min((users / MANY_GROUPS) ** (1 if objective.by_group else 2), MOST_LOOSENESS)
    return dataclasses.replace(joint, tolerance=looseness * joint.tolerance)


def has_spare_antennas(job: Job) -> bool:
    """Whether each stream has a beam of its own, and the antennas can null it at all the others."""
    streams, columns = job.problem.own.shape[-2:]
    return streams == columns <= job.problem.direct.shape[-1]
