"""The commonest call, plain layers from random phases on a CPU, as one launch of one kernel.

It gives what the general path gives, and leaves to that path any chunk with an instance that is out of the ordinary.
"""

from typing import TYPE_CHECKING, cast

from torch import Tensor

from risbf_torch.call.route import Route
from risbf_torch.engine import loops
from risbf_torch.engine.backends import Backend
from risbf_torch.engine.problem import Job
from risbf_torch.jobs.inputs import first_phases
from risbf_torch.jobs.results import Outcome, concluded
from risbf_torch.methods.layers import Layers
from risbf_torch.support.batches import known_finite, known_true

if TYPE_CHECKING:
    from risbf_torch.engine.kernels.backend import Kernels, WholeCall


def prepared(route: Route, job: Job, backend: Backend) -> "WholeCall | None":
    """The launch for a chunk, if one serves it."""
    is_plain = route.method == Layers() and route.rounds is None and route.band == 1 and job.is_papers_model
    if not (is_plain and job.noise.is_cpu) or backend is loops or route.recipe.backend == "cuda":
        return None
    if not (job.start is None and job.reflection is None and job.columns is None):
        return None
    return cast("Kernels", backend).whole_call(job, first_phases(job, route.recipe.seed), route.recipe.objective.goal)


def launched(whole: "WholeCall", fault: Tensor) -> Outcome | None:
    """The outcome, or `None` if some instance cannot be solved or has broken down."""
    whole.launch()
    is_ordinary = known_true(whole.sound) and known_finite(whole.scores.power, whole.scores.sinr)
    return concluded(whole.run, whole.scores, fault) if is_ordinary else None
