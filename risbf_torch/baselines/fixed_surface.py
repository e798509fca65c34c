"""Random phases, a design for the ideal surface, and no surface: only the precoder is optimised.

On the paper's model that is by the paper's method for the subproblem. For the sum rate, another surface, limits, or
users with several antennas, it is by the joint solver.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from risbf_torch.call.devices import exact_arithmetic
from risbf_torch.call.footprint import chunk_size
from risbf_torch.call.route import Recipe, choose_route
from risbf_torch.call.solve import faults_unreported, solve
from risbf_torch.engine.phases import random_phases, unit_modulus
from risbf_torch.engine.problem import Job
from risbf_torch.gradients.attach import NO_GRADIENTS, THROUGH_STEPS
from risbf_torch.model.surface import Surface, imitation, nearest_choice
from risbf_torch.solvers.ambf import AMBF
from risbf_torch.solvers.apsa import APSA
from risbf_torch.solvers.base import MaxMinSolver, QoSSolver, RateSolver, Solver
from risbf_torch.solvers.joint import JointMMF, JointQoS, JointRate

_SOLVERS: dict[str, tuple[Callable[..., Solver], Callable[[], Solver]]] = {
    "qos": (JointQoS, lambda: AMBF.paper(max_rounds=0)),
    "mmf": (JointMMF, lambda: APSA.paper(max_steps=0)),
    "rate": (JointRate, JointRate),
}
"""For each objective: the joint solver, and the solver for the precoder on the paper's model."""


class _SetSurface(Solver):
    """A solver that sets the reflection, and optimises only the precoder."""

    def __init__(self, surface: Surface | None, **options: Any) -> None:
        super().__init__(**options)
        joint, precoder = _SOLVERS[self.objective.name]
        self.surface = surface
        self._joint = joint(surface=surface, **self._options)
        self._precoder = precoder()

    def _reflection(self, job: Job) -> Tensor:
        """The reflection, which broadcasts with the batch."""
        raise NotImplementedError

    def _recipe(self) -> Recipe:
        precoder = self._precoder._recipe()
        gradients = THROUGH_STEPS if precoder.gradients.through else NO_GRADIENTS
        return self._recipe_for(precoder.method, gradients=gradients, beyond_paper=self._joint._recipe())

    def _ready(self, job: Job, trace: bool) -> Job:
        if job.reflection is not None:
            raise ValueError(f"reflection: {type(self).__name__} sets the surface itself")
        route = choose_route(self._recipe(), job)
        chunk_size(route, job)  # which refuses a surface that is too large to set
        with exact_arithmetic(job.noise.device):
            reflection = self._reflection(job).to(job.problem.direct.dtype)
        axes = 1 if job.surface is None else len(job.surface.shape(job.problem.outgoing.shape[-1]))
        job = (self._joint if route.is_outer or job.limits is not None else self._precoder)._ready(job, trace)
        return job._replace(reflection=reflection.expand(*job.batch, *reflection.shape[-axes:]))


class _RandomSurface(_SetSurface):
    """Sets random phases, or a warm start's reflection. Another `surface` comes as near to them as it can."""

    def __init__(self, *, surface: Surface | None = None, **options: Any) -> None:
        super().__init__(surface, **options)

    def _reflection(self, job: Job) -> Tensor:
        outgoing, surface = job.problem.outgoing, job.surface
        if job.start is None:
            phases = random_phases(outgoing.shape[-1], self.seed, outgoing)
            return phases if surface is None else imitation(surface, phases[None].clone())[0]
        if surface is None:
            return unit_modulus(job.start.reflection)
        return nearest_choice(surface, surface.reflection(surface.resume(job.start.reflection)))


class _NoSurface(_SetSurface):
    def __init__(self, **options: Any) -> None:
        super().__init__(None, **options)

    def _reflection(self, job: Job) -> Tensor:
        return job.problem.outgoing.new_zeros(job.problem.outgoing.shape[-1])


class _IdealDesign(_SetSurface):
    """The joint solver's phases for an ideal surface, set on another `surface`, with a precoder for what that gives."""

    def __init__(self, *, surface: Surface, **options: Any) -> None:
        if surface is None:
            raise ValueError(f"surface: {type(self).__name__} needs one that is not ideal")
        super().__init__(surface, **options)

    def _reflection(self, job: Job) -> Tensor:
        assert job.surface is not None
        if job.start is not None:
            raise ValueError(f"start: {type(self).__name__} makes its own design")
        recipe = self._joint._recipe()._replace(gradients=NO_GRADIENTS)
        with faults_unreported():
            ideal = job._replace(surface=None, limits=job.limits and job.limits.without_surface())
            design = solve(recipe, self._joint._ready(ideal, False), trace=False)
        return imitation(job.surface, design.reflection)


class IdealDesignQoS(QoSSolver, _IdealDesign):
    """The least power on `surface`, under phases that were designed as if it were ideal."""


class IdealDesignMMF(MaxMinSolver, _IdealDesign):
    """The max-min precoder on `surface`, under phases that were designed as if it were ideal."""


class IdealDesignRate(RateSolver, _IdealDesign):
    """The largest sum rate on `surface`, under phases that were designed as if it were ideal."""


class RandomRISQoS(QoSSolver, _RandomSurface):
    """The least power under random phases, drawn from `seed`."""


class RandomRISMMF(MaxMinSolver, _RandomSurface):
    """The max-min precoder under random phases, drawn from `seed`."""


class RandomRISRate(RateSolver, _RandomSurface):
    """The largest sum rate under random phases, drawn from `seed`. It has no gradients."""


class NoRISQoS(QoSSolver, _NoSurface):
    """The least power on the direct path alone. The solution's `reflection` is zero: there is no surface."""


class NoRISMMF(MaxMinSolver, _NoSurface):
    """The max-min precoder on the direct path alone. The solution's `reflection` is zero: there is no surface."""


class NoRISRate(RateSolver, _NoSurface):
    """The largest sum rate on the direct path alone. Its `reflection` is zero, and it has no gradients."""
