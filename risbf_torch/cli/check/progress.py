"""The results of an unfinished check, kept on disk so that the same command carries on."""

import contextlib
import hashlib
import json

from risbf_torch.cli.check.checks import Check, Result
from risbf_torch.cli.check.judging import Verdict
from risbf_torch.support.files import FileError, user_cache, write_atomically


class Progress:
    """Each `setting`, such as the machine and the options, has its own file. A damaged one counts as empty."""

    def __init__(self, setting: object) -> None:
        self._path = user_cache() / f"check-{hashlib.sha256(repr(setting).encode()).hexdigest()[:24]}.json"
        self._results: dict[str, Result] = {}
        with contextlib.suppress(OSError, ValueError):
            stored = json.loads(self._path.read_bytes())
            self._results = {key: Result(Verdict(*verdict), *times) for key, (verdict, *times) in stored.items()}

    def __len__(self) -> int:
        return len(self._results)

    def get(self, check: Check) -> Result | None:
        return self._results.get(_key(check))

    def add(self, check: Check, result: Result) -> None:
        """Keep a result. The checks go on even where nothing can be written."""
        self._results[_key(check)] = result
        with contextlib.suppress(OSError, FileError):
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with write_atomically(self._path) as temporary:
                temporary.write_text(json.dumps(self._results))

    def clear(self) -> None:
        self._results = {}
        with contextlib.suppress(OSError):
            self._path.unlink()


def _key(check: Check) -> str:
    return f"{check.name} ({check.where})"
