"""Random phases, a design for the ideal surface, and no surface: only the precoder is optimised.

The precoder is the joint solver's, so that a gain over these is the surface's alone.
"""

from typing import Any

from torch import Tensor

from risbf_torch.call.devices import exact_arithmetic
from risbf_torch.call.footprint import chunk_size
from risbf_torch.call.route import Recipe, choose_route
from risbf_torch.call.solve import faults_unreported, solve
from risbf_torch.engine.phases import random_phases, unit_modulus
from risbf_torch.engine.problem import Job
from risbf_torch.gradients.attach import NO_GRADIENTS, closing_steps
from risbf_torch.model.surface import Surface, imitation, nearest_choice
from risbf_torch.solvers.base import MaxMinSolver, QoSSolver, RateSolver, Solver
from risbf_torch.solvers.joint import JointMMF, JointQoS, JointRate, JointSolver

_JOINTS: dict[str, type[JointSolver]] = {"qos": JointQoS, "mmf": JointMMF, "rate": JointRate}

GRADIENT_STEPS = 2
"""On the paper's model the precoder and the SINRs have a gradient too, from this many steps after the answer."""


class _SetSurface(Solver):
    """A solver that sets the reflection, and optimises only the precoder."""

    def __init__(self, surface: Surface | None, /, **options: Any) -> None:
        super().__init__(**options)
        self._set(surface=surface)
        self._joint = _JOINTS[self.objective.name](surface=surface, **self._options)

    def _reflection(self, job: Job) -> Tensor:
        """The reflection, which broadcasts with the batch."""
        raise NotImplementedError

    def _recipe(self) -> Recipe:
        preferred = closing_steps(GRADIENT_STEPS, checkpointing=False)
        return self._joint._recipe()._replace(name=type(self).__name__, preferred=preferred, **self._options)

    def _ready(self, job: Job, trace: bool) -> Job:
        if job.reflection is not None:
            raise ValueError(f"reflection: {type(self).__name__} sets the surface itself, so leave this argument out")
        chunk_size(choose_route(self._recipe(), job), job)  # which refuses a surface that is too large to set
        with exact_arithmetic(job.noise.device):
            reflection = self._reflection(job).to(job.problem.direct.dtype)
        axes = 1 if job.surface is None else len(job.surface.shape(job.problem.outgoing.shape[-1]))
        job = self._joint._ready(job, trace)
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
            raise ValueError(f"surface: {type(self).__name__} needs a surface that is not ideal, such as Practical()")
        super().__init__(surface, **options)

    def _reflection(self, job: Job) -> Tensor:
        assert job.surface is not None
        if job.start is not None:
            raise ValueError(f"start: {type(self).__name__} makes its own design, so leave this argument out")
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
    """The largest sum rate under random phases, drawn from `seed`."""


class NoRISQoS(QoSSolver, _NoSurface):
    """The least power on the direct path alone. The solution's `reflection` is zero: there is no surface."""


class NoRISMMF(MaxMinSolver, _NoSurface):
    """The max-min precoder on the direct path alone. The solution's `reflection` is zero: there is no surface."""


class NoRISRate(RateSolver, _NoSurface):
    """The largest sum rate on the direct path alone. The solution's `reflection` is zero: there is no surface."""
