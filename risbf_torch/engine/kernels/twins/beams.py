"""The twin of `steps.beams`. It is all in double precision."""

from risbf_torch.engine.kernels.simd import (
    Array,
    Sizes,
    conj,
    fma,
    gram_matrix,
    helper,
    lanes,
    planes,
    product,
    sqrt,
    squared,
    total,
    variable,
    zero,
)
from risbf_torch.engine.kernels.twins.balance import Balance, Margins, Pools, differentiate, log_margins
from risbf_torch.engine.kernels.twins.dense import inner, scale_rows, weighted_sum
from risbf_torch.engine.kernels.twins.links import Users
from risbf_torch.engine.kernels.twins.metric import Between, Metric, apply_inverse, between, set_metric
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.algebra import LOAD_RIDGE
from risbf_torch.engine.steps.row import LEAST_VALUE, Row


class Beams:
    """`steps.beams.Beams`, with the other user-sized parts of an iterate."""

    def __init__(self, sizes: Sizes) -> None:
        users, groups = sizes.users, sizes.groups
        self.channel = planes(users, sizes.antennas, dtype=complex)
        self.gram = planes(users, users, dtype=complex)
        self.mix, self.received, self.last_move = (planes(groups, users, dtype=complex) for _ in range(3))
        self.inverse_load = planes(groups, users)
        self.strength = planes(users)  # Γ's diagonal
        self.metric = Metric(sizes)
        self.multipliers = planes(users)
        self.margins = Margins(sizes)
        self.sensitivity, self.inverse_power = variable(), variable()
        # A `View`. Each part is empty where the model lacks it, and with no rows the channel is they.
        rows, user_antennas, sites, _ = sizes.model
        self.rows = planes(rows or (users if sites else 0), sizes.antennas, dtype=complex)
        self.combiners = planes(users if rows else 0, user_antennas, dtype=complex)
        self.prices = planes(min(sites, 1), sizes.antennas)


class BeamModel:
    """What one step works out about the beams."""

    def __init__(self, sizes: Sizes) -> None:
        shape = sizes.groups, sizes.users
        self.own_source = planes(*shape, dtype=complex)  # the diagonal part of a
        self.overlap = planes(sizes.users, sizes.users)
        self.echo = planes(*shape, dtype=complex)  # P z
        self.slope = planes(*shape, dtype=complex)  # P a y
        self.between = Between(sizes)
        self.carried = planes(*shape, dtype=complex)
        self.turn_received = planes(*shape, dtype=complex)
        self.given, self.found = planes(*shape, dtype=complex), planes(*shape, dtype=complex)  # scratch
        self.cross = planes(sizes.users)  # scratch


@helper
def unit_power(beams: Beams, gram: Array) -> float:
    """Scale the mix, and set what is received of it. Returns the factor."""
    product(beams.received, beams.mix, gram)
    scale = 1 / sqrt(abs(inner(beams.mix.parts, beams.received.parts)) + TINY)
    for g in range(len(beams.mix)):
        for at in lanes(beams.mix):
            beams.mix[g, at], beams.received[g, at] = beams.mix[g, at] * scale, beams.received[g, at] * scale
    return scale


@helper
def set_gram(beams: Beams) -> None:
    gram_matrix(beams.gram, beams.channel)
    for u in range(len(beams.gram)):
        beams.strength[u] = beams.gram[u, u].real


@helper
def keep_channel(after: Beams, before: Beams) -> None:
    scale_rows(after.rows, before.rows, 1.0)
    scale_rows(after.channel, before.channel, 1.0)
    scale_rows(after.gram, before.gram, 1.0)
    for at in lanes(after.strength):
        after.strength[at] = before.strength[at]


@helper
def _set_loads(beams: Beams, users: Users, pools: Pools, row: Row, wanted: Array) -> None:
    """Set the sensitivity and the loads, and what `fit_beams` applies the inverse to."""
    expected = beams.margins
    floor = max(row.share_floor, LEAST_VALUE)
    differentiate(expected, users, beams.received, beams.inverse_power)
    softness = 1 / max(row.beam_stiffness, LEAST_VALUE)
    found = zero(beams.multipliers)
    for at in lanes(beams.multipliers):
        found = fma(beams.multipliers[at] + pools.even[at] * floor, expected.noise_share[at], found)
    beams.sensitivity = total(found) / (1 + floor)
    for at in lanes(beams.multipliers):
        factor = total(found) / (beams.multipliers[at] + pools.even[at] * floor)
        for g in range(len(beams.mix)):
            received_power = (
                users.own[g, at] * expected.signal[at] * softness
                + (1 - users.own[g, at]) * expected.interference_plus_noise[at]
            )
            inverse_load = received_power * factor + LOAD_RIDGE * beams.strength[at]
            beams.inverse_load[g, at] = inverse_load
            wanted[g, at] = fma(beams.mix[g, at], inverse_load, beams.received[g, at])


@helper
def fit_beams(beams: Beams, users: Users, pools: Pools, row: Row, scratch: Array, is_resumed: bool) -> None:
    """In place, after `set_gram`: the beams begin as the mix and what is received that they should come near to.

    Resumed beams have been fitted, and keep their mix and their loads.
    """
    if not is_resumed:
        _set_loads(beams, users, pools, row, scratch)
    set_metric(beams.metric, users, beams.gram, beams.inverse_load)
    if not is_resumed:
        apply_inverse(beams.mix, beams.metric, users, scratch)
    unit_power(beams, beams.gram)
    log_margins(beams.margins, users, beams.received, beams.inverse_power)


@helper
def beam_coupling(program: Balance, model: BeamModel, beams: Beams, users: Users, row: Row) -> None:
    """Start the users' coupling with the beams' part. The sources a are never formed: each is `e_u q_u + n_u z`."""
    slope = beams.margins.slope
    share = beams.margins.noise_share
    source = model.own_source
    groups, count = slope.shape
    apply_inverse(model.echo, beams.metric, users, beams.received)
    echo = inner(beams.received.parts, model.echo.parts)
    length = 2 * row.beam_step / beams.sensitivity
    for at in lanes(share):
        cross = share[at] * (echo / 2)
        alone = zero(share)
        for g in range(groups):
            source[g, at] = slope[g, at] * beams.inverse_load[g, at]
            cross = cross + (conj(model.echo[g, at]) * source[g, at]).real
            alone = alone + (conj(slope[g, at]) * source[g, at]).real
        model.cross[at], program.ridge[at] = cross, alone
    between(model.overlap, model.between, beams.metric, users, source)
    for u in range(count):
        for at in lanes(share):
            overlap = model.overlap[u, at] + model.cross[at] * share[u] + share[at] * model.cross[u]
            model.overlap[u, at], program.coupling[u, at] = overlap, (share[at] * share[u] - overlap) * length
        program.coupling[u, u] += length * program.ridge[u]


@helper
def set_slope(model: BeamModel, beams: Beams, users: Users) -> None:
    """`P a y`."""
    margins = beams.margins
    sensitivity = weighted_sum(beams.multipliers, margins.noise_share)
    for g in range(len(beams.mix)):
        for at in lanes(beams.mix):
            own = margins.slope[g, at] * (beams.inverse_load[g, at] * beams.multipliers[at])
            model.given[g, at] = own + beams.received[g, at] * sensitivity
    apply_inverse(model.slope, beams.metric, users, model.given)


@helper
def beam_momentum(program: Balance, model: BeamModel, beams: Beams, users: Users, row: Row) -> None:
    """Start the program's values with the margins and what the beams' momentum adds to them."""
    mix, received, margins = model.found, model.given, beams.margins
    for g in range(len(mix)):
        for at in lanes(mix):
            model.carried[g, at] = beams.last_move[g, at] * beams.inverse_load[g, at]
    apply_inverse(mix, beams.metric, users, model.carried)
    product(received, mix, beams.gram)
    loaded = zero(beams.multipliers)
    for g in range(len(mix)):
        for at in lanes(mix):
            loaded += squared(received[g, at]) / beams.inverse_load[g, at]
    size = abs(inner(mix.parts, received.parts)) + beams.sensitivity * total(loaded)
    factor = row.beam_momentum / sqrt(1 + squared(row.beam_momentum) * size)
    power = inner(beams.mix.parts, received.parts)
    for at in lanes(mix):
        change = margins.noise_share[at] * -power
        for g in range(len(mix)):
            change += (conj(margins.slope[g, at]) * received[g, at]).real
        program.value[at] = margins.value[at] + change * (2 * factor)
    scale_rows(model.carried, beams.last_move, factor)


@helper
def move_beams(after: Beams, before: Beams, model: BeamModel, users: Users, row: Row) -> None:
    """For the multipliers that `after` already has."""
    margins = before.margins
    groups = len(before.mix)
    length = row.beam_step / before.sensitivity
    sensitivity = weighted_sum(after.multipliers, margins.noise_share)
    for g in range(groups):
        for at in lanes(before.mix):
            gradient = margins.slope[g, at] * after.multipliers[at] - before.mix[g, at] * sensitivity
            move = fma(gradient, length, model.carried[g, at])
            after.last_move[g, at] = move
            model.given[g, at] = move * before.inverse_load[g, at] - model.turn_received[g, at]
    apply_inverse(after.mix, before.metric, users, model.given)
    for g in range(groups):
        for at in lanes(before.mix):
            after.mix[g, at] += before.mix[g, at]
    scale, after.inverse_power = unit_power(after, before.gram), before.inverse_power
    for g in range(groups):
        for at in lanes(before.mix):
            after.received[g, at] += model.turn_received[g, at] * scale
            after.last_move[g, at] *= scale
