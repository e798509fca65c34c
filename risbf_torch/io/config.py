"""The YAML files that people type, for training and for sweeps."""

import io
import re
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, YAMLError
from ruamel.yaml.representer import SafeRepresenter

from risbf_torch.support.files import FileError, bundled, check_version, read_text

VERSION = 1


def find_config(name: str, folder: str) -> Path:
    """A file, or the name of a shipped config in `configs/<folder>`."""
    shipped = {path.stem: path for path in sorted((bundled("configs") / folder).glob("*.yaml"))}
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
    check_version(path, settings.pop("version", VERSION), VERSION)
    return settings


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
