"""Limits on the power of antennas, of sites and of an active surface."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from risbf_torch.model.channels import Channels
from risbf_torch.model.groups import labels_of, membership_of
from risbf_torch.model.surface import Surface, is_amplifying
from risbf_torch.support.arguments import Array, Values, as_not_negative, as_tensor, widened

UNLIMITED = 1e30
"""Stands for an infinite limit, so that sums of limits stay finite."""


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Limits:
    """Power limits on parts of the transmitter. A solver keeps them as well as its budget.

    They are linear, and in the unit of the noise power. A limit may be infinite. A limit of 0 switches its part off.

    Attributes:
        antenna: the most power of each antenna. It broadcasts with `[..., antennas]`.
        site: the most power of each *site*, a set of antennas such as an access point. It broadcasts with
            `[..., sites]`.
        sites: each antenna's site, `[antennas]`, numbered from 0. Without it, all antennas are one site.
        surface: the most power that an active surface radiates, with its own noise. It broadcasts with `[...]`.

    >>> import risbf_torch as rb
    >>> solution = rb.JointMMF()(rb.Scenario(antennas=4).sample(2), 0.01, limits=rb.Limits(antenna=0.0025))
    >>> bool((solution.precoder.abs().square().sum(-1) <= 0.0025).all())
    True
    """

    antenna: Values | None = None
    site: Values | None = None
    sites: Sequence[int] | Array | None = None
    surface: Values | None = None

    def __post_init__(self) -> None:
        if self.sites is not None and self.site is None:
            raise ValueError("sites: these labels are for the limit `site`, which is not given")
        if self.antenna is None and self.site is None and self.surface is None:
            raise ValueError("Limits: expected at least one of antenna, site and surface")

    def _given(self) -> dict[str, Values]:
        """The limits that are set, by name."""
        return {name: value for name in ("antenna", "site", "surface") if (value := getattr(self, name)) is not None}

    def _map(self, change: Callable[[Any], Any]) -> "Limits":
        return dataclasses.replace(self, **{name: change(value) for name, value in self._given().items()})

    def _table(
        self, channels: Channels, surface: Surface | None, batch: Sequence[int]
    ) -> tuple["LimitTable", Sequence[int]]:
        """Check the limits against the channels. Returns them on the whole `batch`, and that, which they may widen."""
        if self.surface is not None and (surface is None or not is_amplifying(surface)):
            kind = "the ideal one" if surface is None else type(surface).__name__
            raise ValueError(f"surface: this limit is for an active surface, and {kind} radiates no power of its own")
        antennas = channels.antennas
        sites = (0,) * antennas if self.sites is None else labels_of("sites", self.sites, antennas, "antenna", "site")
        tails = {"antenna": (antennas,), "site": (max(sites) + 1,), "surface": ()}
        given = {}
        for name, value in self._given().items():
            given[name] = _as_limit(name, value, channels.device)
            batch = widened(name, given[name], batch, *tails[name])
        spread = {name: values.expand((*batch, *tails[name])) for name, values in given.items()}
        return LimitTable(spread.get("antenna"), spread.get("site"), spread.get("surface"), Sites(sites)), batch


@dataclasses.dataclass(frozen=True)
class Sites:
    """Each antenna's site. It is no tuple, so that a pytree does not walk it."""

    labels: tuple[int, ...]

    @property
    def count(self) -> int:
        return max(self.labels) + 1

    def members(self, like: Tensor) -> Tensor:
        """`[antennas, sites]`, 1 where the antenna belongs to the site."""
        return membership_of(self.labels, like.device).to(like.dtype)


class LimitTable(NamedTuple):
    """`Limits` on a whole batch, in double precision."""

    antenna: Tensor | None  # [..., antennas]
    site: Tensor | None  # [..., sites]
    surface: Tensor | None  # [...]
    sites: Sites

    def scaled(self, factor: Tensor) -> "LimitTable":
        """Each instance's limits times its `factor` `[...]`."""
        antenna, site = (None if most is None else most * factor[..., None] for most in (self.antenna, self.site))
        return LimitTable(antenna, site, None if self.surface is None else self.surface * factor, self.sites)

    def at_least(self, least: float) -> "LimitTable":
        """The limits, with none under `least`."""
        antenna, site, surface = (None if most is None else most.clamp_min(least) for most in self[:3])
        return LimitTable(antenna, site, surface, self.sites)

    def without_surface(self) -> "LimitTable | None":
        """The limits on the base station alone, if there are any."""
        return None if self.antenna is None and self.site is None else self._replace(surface=None)

    def total(self, has_active_surface: bool) -> Tensor:
        """A bound `[...]` on all the power together."""
        totals = [most.sum(-1) for most in (self.antenna, self.site) if most is not None]
        if self.surface is not None:
            return self.surface + (functools.reduce(torch.minimum, totals) if totals else UNLIMITED)
        return functools.reduce(torch.minimum, totals) + UNLIMITED * has_active_surface

    def beside(self, by_antenna: Tensor, by_surface: Tensor) -> dict[str, tuple[Tensor, Tensor]]:
        """For each kind of limit, the powers `[..., n]` that it bounds, and its values."""
        pairs = {}
        if self.antenna is not None:
            pairs["antenna"] = by_antenna, self.antenna
        if self.site is not None:
            pairs["site"] = by_antenna @ self.sites.members(by_antenna), self.site
        if self.surface is not None:
            pairs["surface"] = by_surface[..., None], self.surface[..., None]
        return pairs

    def fullest(self, sent: Tensor) -> Tensor:
        """The largest power over its limit, `[...]`. No power under a limit of 0 counts as 0.

        `sent` holds each antenna's power, and last that of a surface if it has a limit.
        """
        pairs = self.beside(sent[..., : len(self.sites.labels)], sent[..., -1]).values()
        return torch.cat([used / torch.where(used > 0, most, 1) for used, most in pairs], -1).amax(-1)

    def room(self, by_antenna: Tensor, by_surface: Tensor, idle: Tensor) -> Tensor:
        """The largest factor on the precoder's power that keeps every limit. The surface radiates `idle` with none."""
        left = self if self.surface is None else self._replace(surface=(self.surface - idle).clamp_min(0))
        return 1 / left.fullest(torch.cat([by_antenna, by_surface[..., None]], -1)).clamp_min(1 / UNLIMITED)

    def is_on(self, like: Tensor) -> Tensor:
        """Whether each antenna may send at all. `like` is `[..., antennas]`."""
        is_on = torch.ones_like(like, dtype=torch.bool) if self.antenna is None else self.antenna > 0
        return is_on if self.site is None else is_on & (self.site @ self.sites.members(self.site).T > 0)


def _as_limit(name: str, value: Values, device: torch.device) -> Tensor:
    tensor = as_tensor(name, value)
    if tensor.is_floating_point():
        finite = tensor.double().clamp_max(UNLIMITED)
        value = finite if isinstance(value, Tensor) else finite.numpy()
    return as_not_negative(name, value, device)
