"""The types that Octave's text and HDF5 files name."""

import math
import re

import numpy as np

from risbf_torch.io.formats.contents import Leaf

_ARRAY = re.compile(r"(sparse )?(?P<base>float |bool ?|u?int\d+ )?(?P<complex>complex )?(diagonal )?(scalar|matrix|)")


def array_kind(name: str) -> str | None:
    """`"complex single"` for `"float complex matrix"`, and so on; `None` for a type that is no array of numbers."""
    if (found := _ARRAY.fullmatch(name)) is None:
        return None
    base = (found["base"] or "double").strip()
    return (found["complex"] or "") + {"float": "single", "bool": "logical"}.get(base, base)


def range_leaf(base: float, limit: float, increment: float) -> Leaf:
    """A leaf for a range such as `1:4`, which Octave keeps as these three numbers."""
    count = max(math.floor((limit - base) / increment + 1e-10) + 1, 0)
    return Leaf((1, count), "double", lambda: base + increment * np.arange(count)[None])
