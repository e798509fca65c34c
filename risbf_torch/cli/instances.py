"""The channels that `risbf solve` works on: from files, or simulated."""

import argparse
import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from risbf_torch.cli import common
from risbf_torch.io.source import ChannelSource, describe_span
from risbf_torch.io.stored import StoredChannels, everything
from risbf_torch.model.channels import Channels
from risbf_torch.model.scenario import Scenario
from risbf_torch.support.arguments import flag, whole
from risbf_torch.support.memory import require_memory
from risbf_torch.support.seeds import SEEDS

_SIMULATION = ("fadings", "antennas", "elements", "group_sizes", "user_antennas", "direct_loss_db")
_EITHER_SOURCE = ("noise_power", "count", "streams", "error_variance", "error_db")

_APART = "Each sample gets phases of its own. For subcarriers or fadings, see --shared-surface."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("simulated channels").add_argument
    add("--antennas", type=int, metavar="N", help="the base station's antennas (default 32)")
    add("--elements", type=int, metavar="N", help="the surface's elements (default 100), or 0 for no surface")
    add("--group-sizes", type=common.listed(int), metavar="LIST", help="the users in each group (default 3,3)")
    add("--user-antennas", type=int, metavar="N", help="each user's antennas (default 1)")
    add("--direct-loss-db", type=float, metavar="DB", help="extra loss on the direct path, or inf to block it")
    add(
        "--fadings",
        type=int,
        metavar="N",
        help="fading draws for each placing of the users (default 8 with --shared-surface or --shared-power)",
    )
    common.add_source_arguments(parser)


class Instances(NamedTuple):
    channels: Channels
    sites: list[int] | None  # each antenna's, if a file has them on an axis of their own
    lines: list[str]  # that say what they are


@dataclasses.dataclass(frozen=True)
class Supply:
    """Instances, or bands of them, that are read or simulated only when they are asked for."""

    count: int
    take: Callable[[range], Channels]
    sample: Instances  # the first of them


def channels_of(options: argparse.Namespace) -> Instances:
    """Read or simulate all the channels."""
    source, shared = _source_of(options), _shared(options)
    if not source.files():
        simulation = _Simulation.of(options, source)
        require_memory(
            3 * simulation.count * simulation.bytes_each,
            f"{simulation.count} instances of {simulation.elements} elements",
        )
        return Instances(simulation.draw(simulation.count, options.seed), None, [simulation.line])
    if shared:
        return _in_bands(source, shared)
    channels, sites, lines = source.read_with_sites()
    if channels.elements and (len(channels.batch_shape) > 1 or source.names_subcarriers()):
        lines.append(_APART)
    return Instances(channels, sites, lines)


def supply_of(options: argparse.Namespace) -> Supply:
    """The same channels on one axis, before that of any band. Simulated ones are drawn from other seeds."""
    source, shared = _source_of(options), _shared(options)
    if not source.files():
        return _simulated_supply(_Simulation.of(options, source), options.seed)
    stored = source._opened()
    chosen, lines = _chosen(source, stored, bool(shared))
    band = 1 if not shared else stored.batch[-1] if len(stored.batch) > 1 else len(chosen)

    def instances(span: range) -> Instances:
        rows = chosen[span.start * band : span.stop * band]
        channels, how = stored.rows(rows)
        return Instances(*source._finished(_by_band(channels, band) if shared else channels, stored.sites, how))

    first = instances(range(1))
    lines += [_sharing(shared, band)] if shared else [_APART] * (len(stored.batch) > 1 and first.channels.elements > 0)
    count = len(chosen) // band
    lines = [f"Reading {count:,} {'bands' if shared else 'samples'} a part at a time. The first:", *first.lines, *lines]
    return Supply(count, lambda span: instances(span).channels, first._replace(lines=lines))


def _source_of(options: argparse.Namespace) -> ChannelSource:
    source = common.source_of(options)
    if source.files() and (sizes := [name for name in _SIMULATION if getattr(options, name) is not None]):
        raise ValueError(f"{flag(sizes[0])} is for simulated channels, but a file is named")
    return source


def _shared(options: argparse.Namespace) -> str:
    """What a band shares, in words; empty if there is no band."""
    return " and ".join(["surface"] * options.shared_surface + ["budget"] * options.shared_power)


def _sharing(shared: str, band: int) -> str:
    return f"Each {shared} is shared by the {band} samples along the last axis."


def _by_band(channels: Channels, band: int) -> Channels:
    return channels._map(lambda tensor, _: tensor.unflatten(0, (-1, band)))


def _chosen(source: ChannelSource, stored: StoredChannels, in_bands: bool) -> tuple[range, list[str]]:
    """The instances of the flattened batch that `count` or `samples` takes, and a line on that.

    For bands, those go along the first axis, so that they cut none.
    """
    total = math.prod(stored.batch)
    length = stored.batch[0] if in_bands and stored.batch else total
    if (span := source.span(length)) is None:
        return range(total), []
    line = describe_span(span, length) + (", along the first sample axis." if in_bands else ".")
    return range(span.start * total // length, span.stop * total // length), [line]


def _in_bands(source: ChannelSource, shared: str) -> Instances:
    stored = source._opened()
    if not stored.batch:
        return Instances(*source.read_with_sites())
    span, (_, lines) = source.span(stored.batch[0]), _chosen(source, stored, in_bands=True)
    first_axis = slice(None) if span is None else slice(span.start, span.stop)
    channels, how = stored.read((first_axis, *everything(stored.batch[1:])))
    channels, sites, how = source._finished(channels, stored.sites, how)
    return Instances(channels, sites, [*how, *lines, _sharing(shared, channels.batch_shape[-1])])


@dataclasses.dataclass(frozen=True)
class _Simulation:
    scenario: Scenario
    source: ChannelSource
    count: int
    fadings: int | None

    @staticmethod
    def of(options: argparse.Namespace, source: ChannelSource) -> "_Simulation":
        for name, value in vars(source).items():
            if value and (name not in _EITHER_SOURCE or isinstance(value, str)):
                raise ValueError(f"{flag(name)} is for channels from a file, but none is named")
        sizes = {name: value for name in _SIMULATION if (value := getattr(options, name)) is not None}
        elements, fadings = sizes.pop("elements", 100), sizes.pop("fadings", 8 if _shared(options) else None)
        require_memory(8 * elements, f"{elements} elements")
        scenario = Scenario(ris_positions=()) if elements == 0 else Scenario().with_elements(elements)
        count = 64 if source.count is None else whole("count", source.count)
        return _Simulation(dataclasses.replace(scenario, **sizes), source, count, fadings)

    @property
    def elements(self) -> int:
        return self.scenario.elements * len(self.scenario._surfaces)

    @property
    def bytes_each(self) -> int:
        return (self.fadings or 1) * self.scenario.bytes_each

    @property
    def line(self) -> str:
        what = f"{self.count} simulated instance" + "s" * (self.count != 1)
        what += f" of {self.fadings} fadings" * bool(self.fadings)
        groups = ", ".join(map(str, self.scenario.group_sizes))
        return f"{what}: {self.scenario.antennas} antennas, {self.elements} elements, groups of {groups}"

    def draw(self, count: int, seed: int) -> Channels:
        channels = self.scenario.sample(count, seed, fadings=self.fadings)
        if self.source.noise_power is not None:
            channels = channels.replace(noise_power=self.source.noise_power)
        return self.source.with_streams_and_error(channels)


def _simulated_supply(simulation: _Simulation, seed: int) -> Supply:
    """A part's seed follows from its first instance. The offset keeps it from the small seeds that people test with."""
    require_memory(3 * simulation.bytes_each, f"one instance of {simulation.elements} elements")
    offset = int(np.random.SeedSequence(whole("seed", seed, 0)).generate_state(1)[0])

    def take(span: range) -> Channels:
        return simulation.draw(len(span), (offset + span.start) % SEEDS)

    return Supply(simulation.count, take, Instances(take(range(1)), None, [simulation.line]))
