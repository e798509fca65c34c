"""What a joint solver cannot do together. `docs/solvers.md` has the same as a table."""

from risbf_torch.engine.problem import Job
from risbf_torch.estimates.outage import require_outage_model
from risbf_torch.model.surface import Surface, is_amplifying


def refuse_options(surface: Surface | None, outage: float | None, phase_bits: int | None, moving: str | None) -> None:
    """Raise if two options clash. `moving` names the one that makes the beamformers differentiable, if one is set."""
    if surface is not None and phase_bits is not None:
        raise ValueError("surface and phase_bits do not go together: for a grid of values, see surfaces.States")
    if surface is not None:
        _refuse_moving(moving, "surface")
    if outage is not None:
        _refuse_moving(moving, "outage")


def refuse_call(job: Job, outage: float | None, moving: str | None, band: int) -> None:
    """Raise if an option clashes with the channels."""
    system = job.system()
    if job.user_antennas > 1:
        _refuse_moving(moving, "users with several antennas")
    if outage is not None:
        require_outage_model(system)
        if job.error is None:
            raise ValueError("outage: the channels have no error_variance, so there is nothing to guard against")
    if job.error is not None and is_amplifying(system.surface):
        raise ValueError(f"error_variance and surface={type(job.surface).__name__} do not go together: it amplifies")
    if job.error is not None and job.power is None and band > 1:
        _refuse_moving(moving, "the least power with error_variance under a shared_surface")


def _refuse_moving(moving: str | None, other: str) -> None:
    if moving is not None:
        raise ValueError(f"{moving} and {other} do not go together; without it, the objective has a gradient")
