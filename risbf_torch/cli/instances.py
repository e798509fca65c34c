"""The channels that `risbf solve` works on: from files, or simulated."""

import argparse
import dataclasses
from typing import Any, NamedTuple

from risbf_torch.cli import common
from risbf_torch.io.source import ChannelSource, describe_span
from risbf_torch.model.channels import Channels
from risbf_torch.model.scenario import Scenario
from risbf_torch.support.arguments import flag
from risbf_torch.support.memory import require_memory

_SIMULATION = ("fadings", "antennas", "elements", "group_sizes", "user_antennas", "direct_loss_db")
_EITHER_SOURCE = ("noise_power", "count", "streams", "error_variance", "error_db")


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


def channels_of(options: argparse.Namespace) -> Instances:
    """Read or simulate the channels."""
    source = common.source_of(options)
    sizes = {name: value for name in _SIMULATION if (value := getattr(options, name)) is not None}
    shared = " and ".join(name for name in ("surface", "power") if getattr(options, f"shared_{name}"))
    if not source.files():
        return _simulated(source, sizes, options.seed, bool(shared))
    if sizes:
        raise ValueError(f"{flag(next(iter(sizes)))} is for simulated channels, but a file is named")
    if shared:
        return _in_bands(source, shared.replace("power", "budget"))
    channels, sites, lines = source.read_with_sites()
    if channels.elements and (len(channels.batch_shape) > 1 or source.names_subcarriers()):
        lines.append("Each sample gets phases of its own. For subcarriers or fadings, see --shared-surface.")
    return Instances(channels, sites, lines)


def _in_bands(source: ChannelSource, shared: str) -> Instances:
    """Here `count` and `samples` go along the first axis, so that they cut no band."""
    channels, sites, lines = dataclasses.replace(source, count=None, samples=None).read_with_sites()
    if not channels.batch_shape:
        return Instances(channels, sites, lines)
    if span := source.span(len(channels)):
        lines.append(f"{describe_span(span, len(channels))}, along the first sample axis.")
        channels = channels[span.start : span.stop]
    lines.append(f"Each {shared} is shared by the {channels.batch_shape[-1]} samples along the last axis.")
    return Instances(channels, sites, lines)


def _simulated(source: ChannelSource, sizes: dict[str, Any], seed: int, is_shared: bool) -> Instances:
    for name, value in vars(source).items():
        if value and (name not in _EITHER_SOURCE or isinstance(value, str)):
            raise ValueError(f"{flag(name)} is for channels from a file, but none is named")
    count = 64 if source.count is None else source.count
    elements = sizes.pop("elements", 100)
    fadings = sizes.pop("fadings", 8 if is_shared else None)
    require_memory(8 * elements, f"{elements} elements")
    scenario = Scenario(ris_positions=()) if elements == 0 else Scenario().with_elements(elements)
    scenario = dataclasses.replace(scenario, **sizes)
    require_memory(3 * count * (fadings or 1) * scenario.bytes_each, f"{count} instances of {elements} elements")
    channels = scenario.sample(count, seed, fadings=fadings)
    if source.noise_power is not None:
        channels = channels.replace(noise_power=source.noise_power)
    what = f"{count} simulated instance" + "s" * (count != 1) + f" of {fadings} fadings" * bool(fadings)
    groups = ", ".join(map(str, scenario.group_sizes))
    line = f"{what}: {scenario.antennas} antennas, {elements} elements, groups of {groups}"
    return Instances(source.with_streams_and_error(channels), None, [line])
