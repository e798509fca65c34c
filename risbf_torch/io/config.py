"""The YAML files that people type, for training and for sweeps."""

import io
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, YAMLError
from ruamel.yaml.representer import SafeRepresenter

from risbf_torch.support.files import FileError, bundled, check_version, read_text

VERSION = 1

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
    text = re.sub(r"(?m)^[ \xa0]+|(?<=:)\xa0", lambda gap: " " * len(gap[0]), read_text(path))  # pasted no-break spaces
    try:
        settings = YAML(typ="safe", pure=True).load(text)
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


def as_yaml(settings: dict[str, Any]) -> str:
    text = io.StringIO()
    writer = YAML(typ="safe", pure=True)
    writer.Representer = _Representer
    writer.representer.sort_base_mapping_type_on_output = False
    writer.dump(settings, text)
    return text.getvalue()


class _Representer(SafeRepresenter):
    """What we write is read as YAML 1.1, in which a bare `10:50` is a number to the base 60."""

    def represent_text(self, text: str) -> Any:
        return self.represent_scalar("tag:yaml.org,2002:str", text, style='"' if ":" in text else None)


_Representer.add_representer(str, _Representer.represent_text)
