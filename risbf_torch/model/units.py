"""Conversions between decibels and the linear quantities that the library works in."""

from typing import Any, TypeVar

import numpy as np
import torch

Quantity = TypeVar("Quantity", float, np.ndarray, torch.Tensor)


def from_db(decibels: Quantity) -> Quantity:
    """Convert decibels to a power ratio. It takes a float, an array or a tensor.

    >>> from_db(20.0)
    100.0
    """
    return 10.0 ** (decibels / 10)


def to_db(ratio: Quantity) -> Quantity:
    """Convert a power ratio to decibels. Zero gives minus infinity."""
    if isinstance(ratio, torch.Tensor):
        return 10 * ratio.log10()
    with np.errstate(divide="ignore"):
        decibels: Any = 10 * np.log10(ratio)
    return decibels if isinstance(ratio, np.ndarray) else decibels.item()


def from_dbm(dbm: Quantity) -> Quantity:
    """Convert dBm to watts."""
    return from_db(dbm - 30)


def to_dbm(watts: Quantity) -> Quantity:
    """Convert watts to dBm.

    >>> to_dbm(0.01)
    10.0
    """
    return to_db(watts) + 30
