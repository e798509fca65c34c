"""Second tries for the answers of a joint solver that are likely to be poor. Each instance keeps its best."""

from risbf_torch.call.effort import has_spare_antennas
from risbf_torch.call.retries.climb import from_lower_snrs
from risbf_torch.call.retries.feasibility import below_error_cap, from_max_min, or_as_started, over_floors
from risbf_torch.call.retries.groups import with_fewer_groups, with_more_groups, with_one_group
from risbf_torch.call.retries.power_control import with_power_control
from risbf_torch.call.retries.stale import without_stale_start
from risbf_torch.call.route import may_drop_groups
from risbf_torch.call.trial import Trial
from risbf_torch.engine.steps.metric import MANY_GROUPS
from risbf_torch.jobs.results import Outcome
from risbf_torch.methods.dual import Dual
from risbf_torch.methods.joint import Joint


def with_retries(trial: Trial, held: Outcome) -> Outcome:
    """Try again wherever there is a reason to doubt an answer."""
    recipe, job = trial.route.recipe, trial.job
    if not isinstance(recipe.method, Joint) or recipe.bisection_steps is not None:
        return held
    chooses_groups = may_drop_groups(recipe, job)
    if job.is_warm and job.limits is not None:
        held = or_as_started(trial, held)
    if recipe.adapts:
        held = without_stale_start(trial, held) if job.is_warm else from_lower_snrs(trial, held)
    if recipe.adapts and chooses_groups and not _has_tried_each_user(trial):
        held = with_more_groups(trial, held)
    if recipe.outage is not None and chooses_groups:
        held = with_one_group(trial, with_fewer_groups(trial, held))
    if job.least_sinr is not None:
        held = over_floors(trial, held)
        held = held if job.limits is None else with_power_control(trial, held)
    if job.power is None:
        held = from_max_min(trial, held)
    if recipe.adapts and job.power is None and job.error is not None:
        held = below_error_cap(trial, held)
    return held


def _has_tried_each_user(trial: Trial) -> bool:
    """Whether the openings have aimed the surface at single users and chosen among them."""
    route, job = trial.route, trial.job
    is_aimed = isinstance(route.method, Joint) and route.band == 1 and job.problem.own.shape[-1] >= MANY_GROUPS
    return isinstance(route.method, Dual) or (
        is_aimed and route.rounds is None and not job.calls_surface and has_spare_antennas(job)
    )
