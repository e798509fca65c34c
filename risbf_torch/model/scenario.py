"""The paper's simulation set-up (its Section VI), with every number an argument."""

import dataclasses
import math
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from risbf_torch.model.channels import Channels
from risbf_torch.model.fading import Fading
from risbf_torch.model.units import from_db, from_dbm
from risbf_torch.support.arguments import positive, whole
from risbf_torch.support.seeds import seeded
from risbf_torch.support.transforms import tensors_in

Pair = tuple[float, float]
Point = tuple[float, float, float]

_PLACES = ("bs_position", "ris_position", "user_x", "user_y")
"""The tuples that may be tensors."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Scenario:
    """A base station, a surface and users in 3-D, from which to draw channels with Rician fading.

    The defaults are the paper's set-up. Distances are in metres. The antennas lie along x, and the surface in the y-z
    plane. Positions and `ris_azimuth` may be tensors. They are held as given, so gradients reach them.

    Attributes:
        antennas: the base station's antennas, the paper's N.
        ris: the surface's elements along y and along z. Their product is the paper's M.
        group_sizes: the number of users in each group.
        bs_position, ris_position: points `(x, y, z)`.
        user_x, user_y, user_height: users fall uniformly in this rectangle, at this height.
        antenna_spacing, element_spacing: in wavelengths.
        bs_ris_rician, ris_user_rician, direct_rician: each link's Rician factor, linear. 0 is Rayleigh fading, and
            `inf` is pure line of sight.
        bs_ris_path_loss, ris_user_path_loss, direct_path_loss: a pair `(a, b)`, for a power gain of
            `-a - b log10(distance)` dB.
        direct_loss_db: extra loss on the direct path, as from an obstacle.
        direct_blocked: leave out the direct path.
        noise_dbm: each user's noise power.
        user_antennas: each user's antennas, which lie along x.
        streams: the signals for each group, if users have several antennas.
        error_db: marks the channels as an estimate. It is the error's variance, relative to the mean square of a
            user's end-to-end channel; see `Channels.with_relative_error`.
        bs_positions: several access points, in place of `bs_position`. Each has `antennas`, and they send together.
        ris_positions: several surfaces, in place of `ris_position`. Each has the size `ris`. An empty list means no
            surface. No path goes by way of two surfaces.
        element_pattern: an exponent q. Each of an element's two links then has the power gain `cos(θ) ** q` at the
            angle θ from the surface's normal, and 0 behind the surface. By default there is no pattern, and a user
            behind the surface is served as if in front.
        ris_azimuth: the radians by which the surface is turned about the z axis, from x toward y: one value, or one for
            each surface. Before that, it faces along x toward the side of the first base station.

    >>> Scenario(ris=(8, 4), group_sizes=(1, 2)).sample(5, seed=0)
    Channels(batch=[5], antennas=32, elements=32, groups=[0, 1, 1], direct=True, torch.complex64)
    """

    antennas: int = 32
    ris: tuple[int, int] = (10, 10)
    group_sizes: tuple[int, ...] = (3, 3)
    bs_position: Point | Tensor = (0.0, 0.0, 20.0)
    ris_position: Point | Tensor = (70.0, 70.0, 20.0)
    user_x: Pair | Tensor = (45.0, 65.0)
    user_y: Pair | Tensor = (75.0, 125.0)
    user_height: float | Tensor = 0.0
    antenna_spacing: float = 0.5
    element_spacing: float = 0.5
    bs_ris_rician: float = 10.0
    ris_user_rician: float = 10.0
    direct_rician: float = 0.0
    bs_ris_path_loss: Pair = (30.0, 22.0)
    ris_user_path_loss: Pair = (30.0, 22.0)
    direct_path_loss: Pair = (32.4, 36.7)
    direct_loss_db: float = 0.0
    direct_blocked: bool = False
    noise_dbm: float = -100.0
    user_antennas: int = 1
    streams: int = 1
    error_db: float | None = None
    bs_positions: tuple[Point, ...] | Tensor | None = None
    ris_positions: tuple[Point, ...] | Tensor | None = None
    element_pattern: float | None = None
    ris_azimuth: float | tuple[float, ...] | Tensor = 0.0

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            default = field.default
            if isinstance(value, Tensor) and field.name in _PLACES:
                if value.shape != np.shape(default) or value.is_complex():  # type: ignore[arg-type]
                    raise ValueError(f"{field.name}: expected real numbers like {default}, got {value!r}")
            elif isinstance(default, tuple):
                count = "one or more" if field.name == "group_sizes" else len(default)
                if not isinstance(value, tuple | list) or not value or count not in ("one or more", len(value)):
                    raise ValueError(f"{field.name}: expected {count} numbers like {default}, got {value!r}")
                object.__setattr__(self, field.name, tuple(value))
            if field.name.endswith("rician") and value != math.inf:
                positive(field.name, value, zero=True)
        whole("antennas", self.antennas)
        whole("streams", self.streams, 1, whole("user_antennas", self.user_antennas))
        for name in ("ris", "group_sizes"):
            for size in getattr(self, name):
                whole(name, size)
        if self.element_pattern is not None:
            positive("element_pattern", self.element_pattern, zero=True)
        self._check_positions()
        self._check_azimuth()

    def _check_positions(self) -> None:
        for name in ("bs_position", "ris_position"):
            if (points := getattr(self, f"{name}s")) is None:
                continue
            if _plain(getattr(self, name)) != getattr(Scenario, name):
                raise ValueError(f"{name}s takes the place of {name}, so give only one of them")
            is_list = isinstance(points, tuple | list) or (isinstance(points, Tensor) and points.ndim == 2)
            if not is_list or not all(np.shape(_plain(point)) == (3,) for point in points):
                raise ValueError(f"{name}s: expected a list of points like {getattr(Scenario, name)}, got {points!r}")
            if not isinstance(points, Tensor):
                object.__setattr__(self, f"{name}s", tuple(x if tensors_in(x) else _plain(x) for x in points))
        if not self._access_points:
            raise ValueError("bs_positions: expected at least one point")
        if not self._surfaces and self.direct_blocked:
            raise ValueError("direct_blocked: with no surface, no path would be left")
        if shared := set(map(_plain, self._access_points)) & set(map(_plain, self._surfaces)):
            raise ValueError(f"ris_position: expected a point away from the base station, got {shared.pop()}")

    def _check_azimuth(self) -> None:
        if isinstance(self.ris_azimuth, list):
            object.__setattr__(self, "ris_azimuth", tuple(self.ris_azimuth))
        angles = np.asarray(_plain(self.ris_azimuth))
        if angles.shape not in ((), (len(self._surfaces),)) or not (np.abs(angles) <= 2 * math.pi).all():
            raise ValueError(
                f"ris_azimuth: expected radians within ±2π, once or for each of {len(self._surfaces)} surfaces; got "
                f"{self.ris_azimuth!r}"
            )

    @property
    def elements(self) -> int:
        """The number of elements of one surface."""
        return math.prod(self.ris)

    @property
    def sites(self) -> list[int]:
        """Each antenna's access point, for `Limits`."""
        return [site for site in range(len(self._access_points)) for _ in range(self.antennas)]

    @property
    def bytes_each(self) -> int:
        """The size of one instance in single precision."""
        users = sum(self.group_sizes) * self.user_antennas
        antennas, elements = self.antennas * len(self._access_points), self.elements * len(self._surfaces)
        return 8 * (elements * (antennas + users) + users * antennas)

    @property
    def _access_points(self) -> tuple[Point | Tensor, ...]:
        return (self.bs_position,) if self.bs_positions is None else tuple(self.bs_positions)

    @property
    def _surfaces(self) -> tuple[Point | Tensor, ...]:
        return (self.ris_position,) if self.ris_positions is None else tuple(self.ris_positions)

    def with_elements(self, elements: int) -> "Scenario":
        """Return the same set-up with this many elements, on a surface that is as square as it can be."""
        rows = max(n for n in range(1, math.isqrt(whole("elements", elements)) + 1) if elements % n == 0)
        return dataclasses.replace(self, ris=(elements // rows, rows))

    def sample(
        self,
        count: int,
        seed: int = 0,
        device: torch.device | str = "cpu",
        dtype: torch.dtype = torch.complex64,
        fadings: int | None = None,
        *,
        slots: int | None = None,
        correlation: float | None = None,
    ) -> Channels:
        """Draw `count` instances. Their powers are in watts.

        With `fadings`, the batch is `[count, fadings]`: each placing of the users gets that many draws of the fading.

        With `slots`, the batch is `[count, slots]`, or `[count, slots, fadings]`. The users stand still, and the
        scattered part of each link is a Gauss-Markov process. Neighbouring slots have this `correlation`.

        The same seed gives the same draw in both precisions, but another on another kind of device. It gives the same
        users and direct paths for any surface. Torch's global random generator is not used.
        """
        if dtype not in (torch.complex64, torch.complex128):
            raise TypeError(f"dtype: expected complex64 or complex128, got {dtype}")
        fading = Fading.of(count, slots, correlation, fadings, seeded(seed, device), dtype)

        def placed(values: Any) -> Tensor:
            if isinstance(values, tuple | list):
                return torch.stack([placed(value) for value in values])
            return torch.as_tensor(values, dtype=dtype.to_real(), device=device)

        low, high = torch.stack([placed(self.user_x), placed(self.user_y), placed(self.user_height).expand(2)], -1)
        users = low + (high - low) * fading.uniform(count, sum(self.group_sizes), 3)
        stations = [placed(at) for at in self._access_points]
        azimuths = placed(self.ris_azimuth).expand(len(self._surfaces))
        surfaces = [_Pose.of(placed(at), *rest) for at, *rest in zip(self._surfaces, azimuths, repeat(stations[0]))]

        def by_row(by_user: Tensor) -> Tensor:
            return by_user.repeat_interleave(self.user_antennas, 1)

        def to_users(steering: Tensor, toward: Tensor, rician: float, amplitude: Tensor) -> Tensor:
            sight = self._steering(self.user_antennas, -toward)[..., None] * steering.conj()[..., None, :]
            return fading.link(sight.flatten(1, 2), rician, amplitude).unflatten(-2, (-1, self.user_antennas))

        def direct_from(bs: Tensor) -> Tensor:
            toward, distance = _direction(users - bs)
            path_loss = self.direct_path_loss[0] + self.direct_loss_db, self.direct_path_loss[1]
            amplitude = _amplitude(path_loss, by_row(distance))
            return to_users(self._steering(self.antennas, toward), toward, self.direct_rician, amplitude)

        def between(bs: Tensor, ris: _Pose) -> Tensor:
            toward, distance = _direction(ris.position - bs)
            steering, gain = self._seen_from(ris, -toward)
            sight = torch.outer(steering, self._steering(self.antennas, toward).conj())
            return fading.link(sight, self.bs_ris_rician, gain * _amplitude(self.bs_ris_path_loss, distance))

        def reflected_from(ris: _Pose) -> Tensor:
            toward, distance = _direction(users - ris.position)
            steering, gain = self._seen_from(ris, toward)
            amplitude = by_row(gain) * _amplitude(self.ris_user_path_loss, by_row(distance))
            return to_users(steering, toward, self.ris_user_rician, amplitude)

        direct = _side_by_side([direct_from(bs) for bs in stations], -1)
        links = {}
        if surfaces:
            rows = [_side_by_side([between(bs, ris) for bs in stations], -1) for ris in surfaces]
            links["bs_ris"] = _side_by_side(rows, -2)
            links["ris_user"] = _side_by_side([reflected_from(ris) for ris in surfaces], -1)
        channels = Channels.from_mimo(
            direct=None if self.direct_blocked else direct,
            **links,
            groups=[group for group, size in enumerate(self.group_sizes) for _ in range(size)],
            noise_power=from_dbm(self.noise_dbm),
            streams=self.streams,
        )
        return channels if self.error_db is None else channels.with_relative_error(from_db(self.error_db))

    def _steering(self, antennas: int, toward: Tensor) -> Tensor:
        index = torch.arange(antennas, device=toward.device)
        return torch.exp(-2j * math.pi * self.antenna_spacing * toward[..., :1] * index)

    def _seen_from(self, ris: "_Pose", toward: Tensor) -> tuple[Tensor, Tensor]:
        """The surface's steering vector in a direction, and an element's amplitude there."""
        index = torch.arange(self.elements, device=toward.device)
        ahead, sideways = ((toward[..., :2] * axis).sum(-1, keepdim=True) for axis in (ris.normal, ris.across))
        offset = sideways * (index % self.ris[0]) - toward[..., 2:] * (index // self.ris[0])
        steering = torch.exp(-2j * math.pi * self.element_spacing * offset)
        if self.element_pattern is None:
            return steering, torch.ones_like(ahead)
        return steering, (ahead > 0) * torch.where(ahead > 0, ahead, 1) ** (self.element_pattern / 2)


class _Pose(NamedTuple):
    """Where a surface stands, and its two horizontal directions."""

    position: Tensor
    normal: Tensor
    across: Tensor  # along its rows of elements

    @staticmethod
    def of(position: Tensor, azimuth: Tensor, station: Tensor) -> "_Pose":
        cosine, sine = azimuth.cos(), azimuth.sin()
        facing = torch.where(station[0] > position[0], 1, -1)
        return _Pose(position, facing * torch.stack([cosine, sine]), torch.stack([-sine, cosine]))


def _plain(values: Any) -> Any:
    """A number, or a tuple of them, from anything that holds such."""
    if isinstance(values, Tensor | np.ndarray):
        values = values.tolist()
    return tuple(map(_plain, values)) if isinstance(values, tuple | list) else float(values)


def _amplitude(path_loss: Pair, distance: Tensor) -> Tensor:
    return 10 ** (-(path_loss[0] + path_loss[1] * distance.log10()) / 20)


def _side_by_side(blocks: list[Tensor], axis: int) -> Tensor:
    """`torch.cat`, but a single block is not copied."""
    return blocks[0] if len(blocks) == 1 else torch.cat(blocks, axis)


def _direction(offset: Tensor) -> tuple[Tensor, Tensor]:
    distance = offset.norm(dim=-1, keepdim=True)
    return offset / distance, distance
