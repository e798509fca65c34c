"""Turning what callers pass into tensors, with errors that name the argument."""

import contextlib
import itertools
import math
import numbers
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from risbf_torch.support.transforms import in_numpy, is_mapped

Array: TypeAlias = Tensor | np.ndarray
Values: TypeAlias = float | Sequence[float] | Array


def as_tensor(name: str, value: object) -> Tensor:
    """A tensor as it is, or a copy of anything that NumPy reads as numbers."""
    if isinstance(value, Tensor):
        return value
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise TypeError(f"{name}: expected a regular array of numbers ({error})") from None
    if array.dtype.kind not in "iufc":
        raise TypeError(f"{name}: expected numbers, got {type(value).__name__} of dtype {array.dtype}")
    return torch.from_numpy(np.array(array, dtype=array.dtype.newbyteorder("="), order="C"))


def as_complex(name: str, value: object, axes: Sequence[str]) -> Tensor:
    """A complex tensor whose last axes are `axes`."""
    tensor = as_tensor(name, value)
    if tensor.dtype not in (torch.complex64, torch.complex128):
        raise TypeError(f"{name}: expected complex64 or complex128, got {tensor.dtype}; real values need a cast")
    if tensor.ndim < len(axes):
        raise ValueError(f"{name}: expected shape [..., {', '.join(axes)}], got {list(tensor.shape)}")
    return tensor


def on_device(values: Sequence[complex], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Python numbers as a tensor, by fills: a copy from the host would stall a GPU and break graph capture."""
    if device.type == "cpu":
        return torch.tensor(values, dtype=dtype, device=device)
    return torch.stack([torch.full((), value, dtype=dtype, device=device) for value in values])


def as_mask(name: str, value: object) -> Tensor:
    array = value if isinstance(value, Tensor) else np.asarray(value)
    if array.dtype not in (torch.bool, np.dtype(bool)):
        raise TypeError(f"{name}: expected booleans, got {array.dtype}")
    return array if isinstance(array, Tensor) else torch.from_numpy(array.copy())


def broadcast_shapes(*shapes: Sequence[int]) -> tuple[int, ...]:
    """As NumPy's, which `torch.compile` cannot trace in torch 2.8. torch's own would import SymPy."""
    axes = [set(sizes) - {1} for sizes in itertools.zip_longest(*(reversed(shape) for shape in shapes), fillvalue=1)]
    if any(len(sizes) > 1 for sizes in axes):
        raise ValueError(f"the shapes {shapes} do not broadcast")
    return tuple(max(sizes) if sizes else 1 for sizes in reversed(axes))


def widened(name: str, tensor: Tensor, batch: Sequence[int], *tail: int) -> tuple[int, ...]:
    """The batch shape once it is broadcast with `tensor`, whose last axes must broadcast to `tail`."""
    shape = (*batch, *tail)
    if tensor.ndim == 0 or tensor.shape == shape[-tensor.ndim :]:
        return tuple(batch)
    with contextlib.suppress(ValueError):
        both = broadcast_shapes(tensor.shape, shape)
        if both[len(both) - len(tail) :] == tail:
            return both[: len(both) - len(tail)]
    raise ValueError(f"{name}: expected a shape that broadcasts with {list(shape)}, got {list(tensor.shape)}")


def within(name: str, tensor: Tensor, shape: Sequence[int]) -> Tensor:
    """`tensor`, broadcast to a shape that it may not widen."""
    widened(name, tensor, (), *shape)
    if tensor.ndim > len(shape):
        raise ValueError(f"{name}: expected a shape that broadcasts to {list(shape)}, got {list(tensor.shape)}")
    return tensor.expand(shape)


def as_positive(
    name: str,
    value: Values,
    shape: Sequence[int],
    device: torch.device,
    where: Tensor | None = None,
    axes: int = 1,
    zero: bool = False,
) -> Tensor:
    """Values that broadcast with `shape`, whose last `axes` they cannot widen, and that are positive `where` given.

    Tensors keep their dtype, and the rest becomes float64. Reading a GPU tensor would synchronise, so there a bad
    value flags its instance instead. So does a NaN among other values.
    """
    if type(value) is float and 0 < value < math.inf:  # the usual case needs no more checks
        return torch.full((), value, dtype=torch.float64, device=device)
    tensor = as_tensor(name, value)
    if tensor.is_complex() or tensor.dtype == torch.bool:
        raise TypeError(f"{name}: expected real numbers, got {tensor.dtype}")
    widened(name, tensor, shape[: len(shape) - axes], *shape[len(shape) - axes :])
    if tensor.is_cpu and not is_mapped(tensor) and (where is None or (where.is_cpu and not is_mapped(where))):
        values = in_numpy(tensor.detach().double())
        wrong = (values < 0 if zero else values <= 0) | (~np.isfinite(values) & (values.ndim == 0))
        wrong = wrong if where is None else wrong & in_numpy(where)
        if wrong.any():
            got = np.broadcast_to(values, wrong.shape)[wrong][0]
            raise ValueError(
                f"{name}: expected {'zero or ' * zero}positive, finite, linear values (not dB), got {got:g}"
            )
    if not isinstance(value, Tensor) and device.type != "cpu" and tensor.ndim <= 1 and 0 < tensor.numel() <= 256:
        return on_device(tensor.flatten().tolist(), torch.float64, device).reshape(tensor.shape)
    plain = not isinstance(value, Tensor) and tensor.ndim <= 1
    return tensor.to(device, tensor.dtype if tensor.is_floating_point() and not plain else torch.float64)


def as_not_negative(name: str, value: Values, device: torch.device) -> Tensor:
    """Values from zero up, as doubles. A negative one that cannot be read becomes NaN, which flags its instance."""
    values = as_positive(name, value, (), device, axes=0, zero=True).double()
    is_unread = isinstance(value, Tensor) and (not value.is_cpu or is_mapped(value))
    return torch.where(values >= 0, values, torch.nan) if is_unread else values


def whole(name: str, value: object, least: int = 1, most: float = math.inf) -> int:
    """An integer option within its range."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        expected = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ValueError(f"{name}: expected an integer {expected}, got {value!r}")
    return int(value)


def positive(name: str, value: object, zero: bool = False) -> float:
    """A finite real option above zero, or from zero up."""
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf or (value == 0 and not zero):
        raise ValueError(f"{name}: expected a finite number {'of at least' if zero else 'above'} 0, got {value!r}")
    return float(value)


def one_of(name: str, value: str, choices: Sequence[str]) -> str:
    """A text option among its choices."""
    if value not in choices:
        raise ValueError(f"{name}: expected one of {', '.join(map(repr, choices))}, got {value!r}")
    return value


def flag(option: str) -> str:
    """An argument's name as it is typed on the command line."""
    return "--" + option.replace("_", "-")
