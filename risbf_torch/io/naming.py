"""From the names that a user gives to the variables in files."""

import functools
import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from risbf_torch.io.axes import CASCADE_HINT
from risbf_torch.io.formats import list_variables
from risbf_torch.io.variables import Variable
from risbf_torch.support.arguments import flag
from risbf_torch.support.files import FileError

_SUFFIXES = (".mat", ".npy", ".npz", ".h5", ".hdf5", ".pt", ".pth", ".pkl", ".pickle")

_MOST_SHOWN = 20
"""Variables of one file in a message."""


def split(name: str, main_file: str | None) -> tuple[str | None, str | None]:
    """`NAME`, `FILE:NAME` or `FILE`, as (file, variable). Beside a main file, `a/b` is a name in it."""
    if Path(name).is_file():
        return name, None
    file, colon, variable = name.rpartition(":")
    if colon and len(file) > 1:  # and not a drive's letter
        return file, variable
    is_file = Path(name).suffix.lower() in _SUFFIXES or ("/" in name and main_file is None)
    return (name, None) if is_file else (main_file, name)


def files_named(main_file: str | None, names: Iterable[object]) -> list[str]:
    places = [split(name, main_file)[0] for name in names if isinstance(name, str)]
    return list(dict.fromkeys(str(place) for place in (main_file, *places) if place))


class Finder:
    """The variables of some `files`, where a bare name is one of the main file's. Each file is listed once."""

    def __init__(self, main_file: str | None, files: list[str], suggests_cascade: bool = False) -> None:
        self.main_file = main_file
        self.files = files
        self.suggests_cascade = suggests_cascade
        self.listed = functools.cache(list_variables)

    def holds(self, name: str) -> bool:
        """Whether the main file has this variable, and it was meant as an array: a string `groups` does not count."""
        found = None if self.main_file is None else self.listed(self.main_file).get(name)
        return found is not None and (found.shape != () or not found.is_skipped)

    def variables(self) -> list[Variable]:
        return [variable for file in self.files for variable in self.listed(file).values()]

    def find(self, option: str, name: str) -> Variable:
        """The variable that an option names. Raises unless it is an array of numbers."""
        file, inner = (self.main_file, name) if self.holds(name) else split(name, self.main_file)
        if file is None:
            raise FileError(f"{option}: name its file, as in `{flag(option)} FILE:VARIABLE`")
        workspace = self.listed(file)
        if inner is None:
            candidates = workspace.arrays or list(workspace.values())
            found = candidates[0] if len(candidates) == 1 else None
        else:
            found = workspace.find(inner)
        if found is None:
            problem = f"no variable {inner!r} in {file}" if inner else f"{file} holds several variables"
            raise FileError(f"{option}: {problem}; name one with {flag(option)}. {self.inventory()}")
        found.require_numbers()
        return found

    def values(self, option: str, value: object, remedy: str = "") -> np.ndarray:
        """An option's own numbers, or its variable's with no axes of length 1. The default variable has its name."""
        if value is None and not self.holds(option):
            raise FileError(f"{option}: not among the variables; {remedy}. {self.inventory()}")
        if value is None or isinstance(value, str):
            return self.find(option, value or option).numbers().squeeze()
        return np.asarray(value)

    def inventory(self) -> str:
        """What there is to choose from, for a message."""
        found = "; ".join(f"{_listing(list(self.listed(file).values()))} in {file}" for file in self.files)
        has_four_axes = any(long_axes(variable) > 3 for variable in self.variables())
        return f"Found: {found}" + f". {CASCADE_HINT}" * (has_four_axes and self.suggests_cascade)


def long_axes(variable: Variable) -> int:
    return sum(size > 1 for size in variable.shape)


def _listing(variables: list[Variable]) -> str:
    """List variables in the file's order; but of a whole workspace, only the largest."""
    largest = sorted(variables, key=lambda variable: -math.prod(variable.shape))[:_MOST_SHOWN]
    shown = [f"{x.name} (skipped)" if x.is_skipped else str(x) for x in variables if x in largest]
    hidden = len(variables) - len(shown)
    return ", ".join(shown) + f" and {hidden} smaller ones, which `risbf inspect` lists," * (hidden > 0)
