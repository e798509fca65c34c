"""The twin of `steps.view` and `steps.combiners`, and of `Harmonics`. No kernel has an amplifying surface."""

from risbf_torch.engine.kernels.simd import (
    Array,
    conj,
    dot_rows,
    fma,
    helper,
    lanes,
    pair,
    product,
    sqrt,
    squared,
    zero,
)
from risbf_torch.engine.kernels.twins.beams import Beams, set_gram
from risbf_torch.engine.kernels.twins.dense import scale_rows
from risbf_torch.engine.kernels.twins.links import Links


@helper
def rows_of(beams: Beams) -> Array:
    return beams.rows if len(beams.rows) else beams.channel


@helper
def _first_row(beams: Beams, stream: int) -> int:
    """Of the stream's user."""
    user_antennas = beams.combiners.shape[1]
    return stream // (len(beams.combiners) * user_antennas // len(beams.rows)) * user_antennas


@helper
def _combine(out: Array, beams: Beams, rows: Array) -> None:
    for u in range(len(beams.combiners)):
        first = _first_row(beams, u)
        for at in lanes(out):
            found = zero(out)
            for r in range(beams.combiners.shape[1]):
                found = fma(rows[first + r, at], beams.combiners[u, r], found)
            out[u, at] = found


@helper
def apply_shaping(out: Array, beams: Beams) -> None:
    """Divide each antenna's column by the root of its price."""
    for line in range(len(beams.prices)):
        for at in lanes(beams.prices):
            gain = 1 / sqrt(beams.prices[line, at])
            for i in range(len(out)):
                out[i, at] *= gain


@helper
def set_channel(beams: Beams) -> None:
    """The channel and its Gram matrix, from the rows."""
    if len(beams.combiners):
        _combine(beams.channel, beams, beams.rows)
    else:  # with no rows, this does nothing
        scale_rows(beams.channel, beams.rows, 1.0)
    apply_shaping(beams.channel, beams)
    set_gram(beams)


@helper
def set_precoder(precoder: Array, beams: Beams) -> None:
    """What the antennas send, `[groups, antennas]`, at a cost of 1."""
    product(precoder, beams.mix, beams.channel.H.T)
    apply_shaping(precoder, beams)


@helper
def link_combiners(links: Links, beams: Beams, precoder: Array, by_row: Array) -> None:
    """Set the links to the streams, and the combiners' elements in them. The last two arguments are scratch."""
    _combine(links.outgoing, beams, links.to_rows)
    set_precoder(precoder, beams)
    dot_rows(by_row, precoder, beams.rows)
    user_antennas = beams.combiners.shape[1]
    for u in range(len(beams.combiners)):
        for r in range(user_antennas):
            k = links.own_elements + 2 * (u * user_antennas + r)
            links.outgoing[u, k], links.outgoing[u, k + 1] = 1.0, 1.0
            for g in range(len(precoder)):
                aside = by_row[g, _first_row(beams, u) + r] - conj(beams.combiners[u, r]) * beams.received[g, u]
                links.combiner_light[g, k], links.combiner_light[g, k + 1] = aside, complex(-aside.imag, aside.real)


@helper
def turn_combiners(after: Array, before: Array, turn: Array) -> None:
    """`turn` is that of their elements alone."""
    user_antennas = before.shape[1]
    for u in range(len(before)):
        kept, size = complex(1.0, 0.0), 0.0
        for r in range(user_antennas):
            k = 2 * (u * user_antennas + r)
            after[u, r] = complex(turn[k], turn[k + 1])
            kept -= after[u, r] * conj(before[u, r])
        for r in range(user_antennas):
            after[u, r] += before[u, r] * kept
            size += squared(after[u, r])
        scale_rows(after[u : u + 1], after[u : u + 1], 1 / sqrt(size))


@helper
def set_reflection(reflection: Array, setting: Array, coefficients: Array) -> None:
    """In double precision. With no `coefficients` the surface is ideal."""
    order = len(coefficients) // 2
    for at in lanes(reflection):
        value = power = setting[0, at]
        if order:
            value = zero(reflection) + coefficients[order]
        for k in range(1, order + 1):
            value = fma(power, coefficients[order + k], fma(conj(power), coefficients[order - k], value))
            power = power * setting[0, at]
        reflection[0, at] = value


@helper
def set_tangent(tangent: Array, setting: Array, coefficients: Array, smoothing: float) -> None:
    order = len(coefficients) // 2
    for at in lanes(setting):
        power = setting[0, at]
        slope = zero(setting) if order else power
        for k in range(1, order + 1):
            both = power * coefficients[order + k] - conj(power) * coefficients[order - k]
            slope, power = slope + both * (k / (1 + smoothing * (k * k - 1))), power * setting[0, at]
        tangent[0, at] = pair(-slope.imag, slope.real)
