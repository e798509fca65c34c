"""One instance's channels as planes, and the products that run over the surface."""

from typing import NamedTuple

import numpy as np

from risbf_torch.engine.kernels.cpu.jit import helper
from risbf_torch.engine.kernels.cpu.simd import dot_rows, mix_rows, planes


class Links(NamedTuple):
    """Beams and what is heard of them are `[groups, ...]` throughout the kernels."""

    direct: np.ndarray  # [users, antennas], complex
    bs_ris: np.ndarray  # planes, two an antenna
    ris_user: np.ndarray  # planes, two a user
    target: np.ndarray  # [users]
    group: np.ndarray  # [users]
    groups: int
    elements: int
    scaled: np.ndarray  # scratch planes, two a user
    incident: np.ndarray  # scratch planes, two
    tile: np.ndarray  # planes, two for each user and group


@helper
def to_planes(rows: np.ndarray) -> np.ndarray:
    out = planes(2 * rows.shape[0], rows.shape[1], rows.real)
    for i in range(rows.shape[0]):
        for m in range(rows.shape[1]):
            out[2 * i, m], out[2 * i + 1, m] = rows[i, m].real, rows[i, m].imag
    return out


@helper
def from_planes(out: np.ndarray, pair: np.ndarray) -> None:
    for m in range(len(out)):
        out[m] = complex(pair[0, m], pair[1, m])


@helper
def load_links(inputs: tuple[np.ndarray, ...], index: int) -> Links:
    """Instance `index` of a `Problem`, which is the start of every kernel's inputs."""
    direct, bs_ris, ris_user, own = inputs[0][index], inputs[1][index], inputs[2][index], inputs[4][index]
    (users, groups), elements, like = own.shape, len(bs_ris), ris_user.real
    group = np.zeros(users, np.int64)
    for u in range(users):
        for g in range(groups):
            group[u] += g * own[u, g]
    scaled, incident = planes(2 * users, elements, like), planes(2, elements, like)
    tile = planes(2 * users * groups, elements, like)
    target = inputs[3][index]
    return Links(
        direct, to_planes(bs_ris.T), to_planes(ris_user), target, group, groups, elements, scaled, incident, tile
    )


@helper
def multiply(out: np.ndarray, to: int, left: np.ndarray, row: int, right: np.ndarray) -> None:
    """Complex row `to` of `out` becomes complex row `row` of `left` times the first one of `right`."""
    for m in range(out.shape[1]):
        a, b, c, d = left[2 * row, m], left[2 * row + 1, m], right[0, m], right[1, m]
        out[2 * to, m], out[2 * to + 1, m] = a * c - b * d, a * d + b * c


@helper
def set_factor(weights: np.ndarray, index: int, factor: complex) -> None:
    """Lay out a complex factor so that `mix_rows` multiplies complex row `index` by it."""
    weights[0, 2 * index], weights[0, 2 * index + 1] = factor.real, -factor.imag
    weights[1, 2 * index], weights[1, 2 * index + 1] = factor.imag, factor.real


@helper
def illuminate(out: np.ndarray, bs_ris: np.ndarray, beams: np.ndarray, index: int) -> None:
    """The first complex row of `out` becomes what the elements receive of `beams[index]`."""
    weights = np.empty((2, 2 * beams.shape[1]), bs_ris.dtype)
    for n in range(beams.shape[1]):
        set_factor(weights, n, beams[index, n])
    mix_rows(out, 0, weights, bs_ris, 0)


@helper
def effective(links: Links, reflection: np.ndarray) -> np.ndarray:
    """The end-to-end channel `[users, antennas]`."""
    direct, scaled, ris_user = links.direct, links.scaled, links.ris_user
    users, antennas = direct.shape
    for u in range(users):
        multiply(scaled, u, ris_user, u, reflection)
    sums = np.empty((2 * users, len(links.bs_ris)), scaled.dtype)
    dot_rows(sums, scaled, links.bs_ris, False)
    channel = np.empty((users, antennas), np.complex128)
    for u in range(users):
        for n in range(antennas):
            real = sums[2 * u, 2 * n] - sums[2 * u + 1, 2 * n + 1]
            channel[u, n] = direct[u, n] + complex(real, sums[2 * u, 2 * n + 1] + sums[2 * u + 1, 2 * n])
    return channel


@helper
def beams_from_mix(channel: np.ndarray, mix: np.ndarray) -> np.ndarray:
    """`Hᴴ mix[g]` for every g, `[groups, antennas]`."""
    beams = np.empty((len(mix), channel.shape[1]), np.complex128)
    for g in range(len(mix)):
        for n in range(channel.shape[1]):
            total = 0j
            for u in range(len(channel)):
                total += mix[g, u] * channel[u, n].conjugate()
            beams[g, n] = total
    return beams
