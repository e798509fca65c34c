"""Whether channels look as their owner meant them."""

import math

import numpy as np

from risbf_torch.io.paths import path_amplitudes
from risbf_torch.model.channels import Channels
from risbf_torch.model.units import to_db

USUAL_SNR_DB = (-20, 60)
WEAK_SURFACE = 0.03
"""The amplitude of the surface's path, relative to the direct one, below which it can add at most 0.26 dB."""


def diagnose(channels: Channels, power: float) -> tuple[dict[str, list[float]], list[str]]:
    """The lowest, median and highest SNR in dB of each path, with all the power on one user; and likely slips."""
    whole = channels.rows(0, math.prod(channels.batch_shape))
    present = np.ones(whole.noise_power.shape, bool) if whole.present is None else whole.present.numpy()
    amplitudes = np.where(present, (path_amplitudes(whole) * (power / whole.noise_power).sqrt()).numpy(), 1.0)
    finite = np.asarray(np.isfinite(amplitudes).all((0, 2)))
    slips = []
    if not finite.all():
        slips.append(f"{(~finite).sum()} samples hold NaN or infinity, the first at index {finite.argmin()}")
    if not (counted := present & finite[:, None]).any():
        return {}, slips
    dead = (amplitudes == 0).all(0) & counted
    direct, _, aligned = amplitudes = amplitudes[:, counted]
    names = ("direct", "surface, random phases", "surface, aligned (upper bound)")
    snrs = {name: to_db(np.quantile(x**2, [0, 0.5, 1])).tolist() for name, x in zip(names, amplitudes, strict=True)}
    snrs = snrs if channels.elements else {"direct": snrs["direct"]}

    if dead.any():
        users = np.flatnonzero(dead.any(0)).tolist()
        slips.append(
            f"users {users} (counted from 0) have no path in {dead.any(1).sum()} of {len(dead)} samples; "
            "see --drop-unreachable"
        )
    if not dead[counted].all():
        typical = to_db(float(np.median((direct + aligned)[~dead[counted]])) ** 2)
        if not USUAL_SNR_DB[0] <= typical <= USUAL_SNR_DB[1]:
            slips.append(
                f"a typical SNR of {typical:.0f} dB is unusual. Is the noise in the wrong unit (mW, W, dBm), or do the "
                "channels lack their path loss, or are they already divided by the noise?"
            )
        if channels.elements and np.median(aligned) < WEAK_SURFACE * np.median(direct):
            slips.append(
                "a passive surface's path is too weak to matter: at best it adds under 0.3 dB to the direct one. "
                "An active surface amplifies that path, and may still gain much: see --surface active"
            )
    return snrs, slips
