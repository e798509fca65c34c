"""Channels from Sionna's and DeepMIMO's arrays. Neither package is imported.

Both give rows for receivers and no conjugation, as we do. The surface is traced as an antenna array: once as the
receiver of the base station, and once as a transmitter, with the same position and orientation.

The last batch axis of the result is the subcarriers. A surface cannot take other phases on each, so solve them with
`shared_surface=True`. Users with several antennas get that axis, and each group gets `streams` signals.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from risbf_torch.io.paths import without_unreachable
from risbf_torch.model.channels import Channels
from risbf_torch.support.arguments import Array, Values, as_complex, as_tensor, whole


def from_sionna(
    *,
    direct: Any = None,
    bs_ris: Any,
    ris_user: Any,
    groups: Sequence[int] | Array,
    noise_power: Values,
    drop_unreachable: bool = False,
    streams: int = 1,
) -> Channels:
    """Make channels from `Paths.cfr()` of Sionna RT, or from an OFDM channel of Sionna PHY.

    Each link is `[..., rx, rx_ant, tx, tx_ant, time, frequency]`, complex or a (real, imaginary) pair. The batch axes
    of the result are `[..., time, frequency]`. Call `cfr(normalize_delays=False)`: the default shifts each link's
    first path to zero delay, which breaks the phases between links. `drop_unreachable` is as in `from_deepmimo`.
    """

    def link(name: str, value: Any) -> Tensor:
        if isinstance(value, tuple | list) and len(value) == 2:
            value = torch.complex(*(as_tensor(name, part) for part in value))
        tensor = as_complex(name, value, ("rx", "rx_ant", "tx", "tx_ant", "time", "frequency"))
        return tensor.flatten(-4, -3).movedim((-2, -1), (-5, -4))

    return _assemble(
        link, direct, bs_ris, ris_user, drop_unreachable, groups=groups, noise_power=noise_power, streams=streams
    )


def from_deepmimo(
    *,
    direct: Array | None = None,
    bs_ris: Array,
    ris_user: Array,
    groups: Sequence[int] | Array,
    noise_power: Values,
    subcarriers: int,
    drop_unreachable: bool = False,
    streams: int = 1,
) -> Channels:
    """Make channels from DeepMIMO 4's frequency-domain channels.

    Each link is `[receivers, rx_ant, tx_ant, selected subcarriers]`. The result's batch axis is those subcarriers.

    Args:
        subcarriers: the total number, `ofdm.subcarriers`. DeepMIMO divides each link's power by it. A path by way of
            the surface would be divided twice, so this function undoes the division. The transmit power and
            `noise_power` are then both those of one subcarrier.
        drop_unreachable: mark the users who have no path as absent, and print how many there are.
    """
    scale = whole("subcarriers", subcarriers) ** 0.5

    def link(name: str, value: Any) -> Tensor:
        tensor = as_complex(name, value, ("receivers", "rx_ant", "tx_ant", "subcarriers"))
        if tensor.ndim != 4:
            raise ValueError(
                f"{name}: expected 4 axes, got {list(tensor.shape)}; of several times, take one as [..., t]"
            )
        return scale * tensor.movedim(-1, 0)

    return _assemble(
        link, direct, bs_ris, ris_user, drop_unreachable, groups=groups, noise_power=noise_power, streams=streams
    )


def _assemble(
    link: Callable[[str, Any], Tensor], direct: Any, bs_ris: Any, ris_user: Any, drop: bool, **rest: Any
) -> Channels:
    """Make channels of three links. `link` gives `[..., receivers, their antennas, the transmitter's antennas]`."""
    channels = Channels.from_mimo(
        direct=None if direct is None else link("direct", direct),
        bs_ris=link("bs_ris", bs_ris).flatten(-3, -2),
        ris_user=link("ris_user", ris_user),
        **rest,
    )
    if drop:
        channels, line = without_unreachable(channels)
        print(line)
    return channels
