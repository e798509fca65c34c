"""A surface as plain values, for files, sweeps and the command line: its `kind`, and its constructor's arguments."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from risbf_torch.model.surface import Surface
from risbf_torch.support.arguments import one_of
from risbf_torch.surfaces.active import Active
from risbf_torch.surfaces.connected import Connected
from risbf_torch.surfaces.practical import Practical
from risbf_torch.surfaces.star import STAR
from risbf_torch.surfaces.states import States

KINDS: dict[str, Any] = {kind.__name__.lower(): kind for kind in (Practical, States, STAR, Connected, Active)}

NAMES = ("ideal", *KINDS)


def to_record(surface: Surface | None) -> dict[str, Any]:
    """A surface as plain values. Of a user's own surface, it keeps only the name of the class."""
    if surface is None:
        return {"kind": "ideal"}
    kind = type(surface)
    if kind not in KINDS.values():
        return {"kind": "own", "class": kind.__qualname__}
    arguments = {name: _plain(value) for name, value in vars(surface).items()}
    return {"kind": kind.__name__.lower(), **arguments}


def from_record(record: str | Mapping[str, Any]) -> Surface | None:
    """Make a surface from its record. A kind alone takes its defaults, and the ideal surface is `None`."""
    arguments: dict[str, Any] = {"kind": record} if isinstance(record, str) else dict(record)
    name = one_of("a surface's kind", str(arguments.pop("kind", None)).strip().lower(), NAMES)
    fields = dataclasses.fields(KINDS[name]) if name in KINDS else ()
    known = [field.name for field in fields]
    if unknown := [key for key in arguments if key not in known]:
        raise ValueError(f"surface {name}: it has no {unknown[0]!r}; it takes {', '.join(known) or 'nothing'}")
    if missing := [x.name for x in fields if x.default is dataclasses.MISSING and x.name not in arguments]:
        raise ValueError(f"surface {name}: give its {missing[0]}")
    for key, read in (("values", _number), ("transmitted", _truth)):
        if key in arguments:
            if not isinstance(arguments[key], list | tuple):
                raise ValueError(f"{key}: expected a list, got {arguments[key]!r}")
            arguments[key] = [read(item) for item in arguments[key]]
    try:
        return KINDS[name](**arguments) if name in KINDS else None
    except TypeError as error:
        raise ValueError(str(error)) from None


def label(surface: Surface | None) -> str:
    """The name of one of the `KINDS`: its class, with the arguments that differ from the defaults."""
    if surface is None:
        return "Ideal"
    shown = []
    for field in dataclasses.fields(KINDS[type(surface).__name__.lower()]):
        value = getattr(surface, field.name)
        if field.name == "values":
            shown.append(", ".join(f"{state:.2g}" for state in value) if len(value) <= 4 else f"{len(value)} values")
        elif field.name == "transmitted":
            shown.append("behind: " + (" ".join(str(user) for user, behind in enumerate(value) if behind) or "none"))
        elif value != field.default:
            shown.append(f"{field.name}={value:g}" if isinstance(value, float) else f"{field.name}={value}")
    return type(surface).__name__ + f"({', '.join(shown)})" * bool(shown)


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return [repr(item).strip("()") if isinstance(item, complex) else item for item in value]
    return value.item() if hasattr(value, "item") else value


def _number(item: Any) -> complex:
    """As Python or MATLAB writes it."""
    text = str(item).replace(" ", "").replace("\N{MINUS SIGN}", "-")
    try:
        return complex(text[:-1] + "j" if text.endswith("i") else text)
    except ValueError:
        raise ValueError(f"values: expected complex numbers such as 0.3-0.6j, got {item!r}") from None


def _truth(item: Any) -> bool:
    word = str(item).strip().lower()
    if word not in ("0", "1", "false", "true"):
        raise ValueError(f"transmitted: expected 0 or 1 for each user, got {item!r}")
    return word in ("1", "true")
