"""The YAML files that people type, for training and for sweeps."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from risbf_torch.support.files import FileError, bundled, check_version, read_small

VERSION = 1

_NO_BREAK = "\N{NO-BREAK SPACE}".encode()
_GAP = re.compile(rb"(?:^|[\r\n:])(?: |%b)+" % _NO_BREAK)
"""An indent, or the blanks after a colon. From a web page they may be no-break spaces, which YAML takes for text."""

_TAKE_A_NAME = ("problem", "step", "estimator", "backend", "method", "vary", "curve", "accelerator")
"""The keys whose value is one of a few names."""

_BY_OWN_NAME = ("solvers", "methods", "slow_methods", "up_to")
"""The keys under which users may choose the names."""

_NOT_OURS = ("init_args", "dict_kwargs")
"""The keys under which stand the arguments of any class."""


def shipped_configs(folder: str) -> dict[str, Path]:
    """The configs in `configs/<folder>`, by name."""
    return {path.stem: path for path in sorted((bundled("configs") / folder).glob("*.yaml"))}


def find_config(name: str, folder: str) -> Path:
    """A file, or the name of a shipped config in `configs/<folder>`."""
    shipped = shipped_configs(folder)
    if Path(name).is_file() or (Path(name).exists() and name not in shipped):
        return Path(name)
    if name not in shipped:
        raise FileError(f"{name}: no such file, and no shipped config ({', '.join(shipped)})")
    return shipped[name]


def read_config(path: Path) -> dict[str, Any]:
    """The file's settings, less its `version`. It is read as YAML 1.2, in which `1e-13` is a number."""
    from ruamel.yaml import YAML, YAMLError  # only here, so that the commands without a config start without it
    from ruamel.yaml.reader import ReaderError

    text = _GAP.sub(lambda gap: gap[0].replace(_NO_BREAK, b" "), read_small(path))
    try:
        settings = YAML(typ="safe", pure=True).load(text)
    except ReaderError as error:
        raise FileError(
            f"{path}: not UTF-8 or UTF-16 text, near character {error.position}; save it as UTF-8"
        ) from None
    except YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        cause = getattr(error, "problem", None) or str(error).splitlines()[0]
        raise FileError(f"{path}: {f'line {mark.line + 1}: ' if mark else ''}not valid YAML: {cause}") from None
    if not isinstance(settings, dict):
        raise FileError(
            f"{path}: expected lines of `key: value`, got {'nothing' if settings is None else 'other text'}"
        )
    try:
        settings = in_lower_case(settings)
    except ValueError as error:
        raise FileError(f"{path}: {error}") from None
    version = settings.pop("version", VERSION)
    is_quoted = isinstance(version, str) and re.fullmatch(r"\s*[0-9]{1,9}(\.0)?\s*", version)
    check_version(path, int(float(version)) if is_quoted else version, VERSION)
    return settings


def in_lower_case(settings: Any, parent: Any = None) -> Any:
    """Settings with their keys, and the values that are our names, in lower case. The user's own words stay."""
    if isinstance(settings, str):
        return settings.lower() if parent in _TAKE_A_NAME else settings
    if isinstance(settings, list):
        return [in_lower_case(item) for item in settings]
    if not isinstance(settings, dict) or parent in _NOT_OURS:
        return settings
    if parent in _BY_OWN_NAME:
        return {name: in_lower_case(entry) for name, entry in settings.items()}
    lowered = renamed(settings, lambda key: key.lower() if isinstance(key, str) else key)
    return {key: in_lower_case(value, key) for key, value in lowered.items()}


def renamed(settings: dict[Any, Any], name_of: Callable[[Any], Any]) -> dict[Any, Any]:
    """The settings under other keys. Raises if two of them become one."""
    keys: dict[Any, Any] = {}
    for key in settings:
        if (other := keys.setdefault(name_of(key), key)) is not key:
            raise ValueError(f"{other} and {key} are the same name; give it once")
    return {name: settings[key] for name, key in keys.items()}
