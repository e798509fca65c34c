"""The twin of `steps.sharing`, and one channel's part of a workspace."""

from risbf_torch.engine.kernels.simd import (
    Array,
    Sizes,
    aligned,
    fma,
    helper,
    lanes,
    planes,
    product,
    total,
    variable,
    zero,
)
from risbf_torch.engine.kernels.twins.balance import Balance, Pools, balance_users
from risbf_torch.engine.kernels.twins.beams import BeamModel, Beams
from risbf_torch.engine.kernels.twins.dense import weighted_sum
from risbf_torch.engine.kernels.twins.links import Links, Users
from risbf_torch.engine.kernels.twins.metric import takes_lean_step
from risbf_torch.engine.kernels.twins.prices import Pricing
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.balance import ABSENT
from risbf_torch.engine.steps.sharing import SWEEPS
from risbf_torch.engine.steps.surface import by_elements


def solves_by_elements(sizes: Sizes) -> bool:
    return not takes_lean_step(sizes) and by_elements(sizes.users, sizes.groups, sizes.elements, sizes.band)


def modelled_beams(sizes: Sizes) -> int:
    """The beams in the model of the turn."""
    return 1 if takes_lean_step(sizes) else sizes.groups


class Carrier:
    """All that is user-sized about one channel, apart from its iterates."""

    def __init__(self, sizes: Sizes) -> None:
        users = sizes.users
        self.users = Users(sizes)
        self.pools = Pools(sizes)
        self.model = BeamModel(sizes)
        self.program = Balance(sizes)
        self.pricing = Pricing(sizes)
        self.base_weight = variable()
        self.weight = variable()
        self.unmet = variable()
        self.objective = variable()  # of the present iterate, once that is the last
        self.shortfall = variable()  # the log of what it misses its targets or limits by, if it does
        rows = sizes.elements if solves_by_elements(sizes) else 0
        self.solved = planes(rows, users + 1)  # `TurnModel.solved`, where the system is in the elements
        self.squares = planes(users, users + 1)  # its Gram matrix
        self.cross_term, self.change = planes(1, aligned(users + 1)), planes(1, aligned(users + 1))
        self.value = planes(users)
        self.move = planes(users)
        self.gradient = planes(users)


class Surroundings:
    """All that is surface-sized about one channel."""

    def __init__(self, sizes: Sizes) -> None:
        self.links = Links(sizes)
        self.response = planes(modelled_beams(sizes) * sizes.users, sizes.elements, dtype=sizes.dtype)


@helper
def add_blend(blend: Array, solved: Array, multipliers: Array, weight: float) -> None:
    """`blend += weight · solved @ multipliers`."""
    for i in range(len(solved)):
        found = zero(multipliers)
        for at in lanes(multipliers):
            found = fma(solved[i, at], multipliers[at], found)
        blend[0, i] += weight * total(found)


@helper
def _by_others(carriers: list[Carrier], blend: Array) -> None:
    """What the other channels' `move` adds to each one's margins, as its `change`."""
    for at in lanes(blend):
        blend[0, at] = 0.0
    for s in range(len(carriers)):
        add_blend(blend, carriers[s].solved, carriers[s].move, carriers[s].weight)
    for s in range(len(carriers)):
        carrier = carriers[s]
        product(carrier.change[:, : len(carrier.move) + 1], blend, carrier.solved)
        for u in range(len(carrier.move)):
            carrier.change[0, u] -= carrier.weight * weighted_sum(carrier.squares[u], carrier.move)


@helper
def _slope(gradient: Array, move: Array, pools: Pools) -> float:
    """`move · gradient`, with each pool's least gradient taken off."""
    slope = 0.0
    for p in range(pools.count):
        least = ABSENT
        for u in range(len(move)):
            least = min(least, gradient[u]) if pools.pool[u] == p else least
        for u in range(len(move)):
            slope += pools.members[p, u] * move[u] * (gradient[u] - least)
    return slope


@helper
def balance_band(after: list[Beams], carriers: list[Carrier], before: list[Beams], rho: float, blend: Array) -> None:
    """Set the multipliers of `after`. The first sweep is a whole move from no multipliers to those of `before`."""
    for sweep in range(SWEEPS + 1):
        for s in range(len(carriers)):
            carrier = carriers[s]
            program = carriers[s].program
            multipliers = after[s].multipliers
            for at in lanes(multipliers):
                if sweep == 0:
                    carrier.value[at], carrier.move[at] = program.value[at], before[s].multipliers[at]
                    multipliers[at], carrier.cross_term[0, at] = 0.0, 0.0
                program.value[at] = carrier.value[at] + carrier.cross_term[0, at]
            if sweep:
                balance_users(carrier.move, program, before[s].multipliers, rho, carrier.pools)
                for at in lanes(multipliers):
                    carrier.move[at] -= multipliers[at]
        _by_others(carriers, blend)
        slope, curvature = 0.0, TINY
        for s in range(len(carriers)):
            carrier = carriers[s]
            program = carriers[s].program
            multipliers = after[s].multipliers
            move = carriers[s].move
            for u in range(len(move)):
                row = program.coupling[u]
                ridge = program.ridge[u]
                factor = carrier.weight * move[u]
                carrier.gradient[u] = program.value[u] + weighted_sum(row, multipliers)
                carrier.gradient[u] += ridge * (multipliers[u] - before[s].multipliers[u])
                curvature += factor * (carrier.change[0, u] + weighted_sum(row, move) + ridge * move[u])
            slope += carrier.weight * _slope(carrier.gradient, move, carrier.pools)
        length = min(max(-slope / curvature, 0.0), 1.0) if sweep else 1.0
        for s in range(len(carriers)):
            carrier = carriers[s]
            for at in lanes(carrier.move):
                after[s].multipliers[at] += carrier.move[at] * (length if carrier.weight else 1.0)
                carrier.cross_term[0, at] += carrier.change[0, at] * length
