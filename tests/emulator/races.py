"""Finding accesses to memory that no sync orders."""

from collections import Counter
from typing import NamedTuple

import numpy as np


class Hazard(RuntimeError):
    """The result would depend on the order in which threads run."""


class Access(NamedTuple):
    addresses: np.ndarray
    threads: np.ndarray
    size: int
    values: np.ndarray | None  # of a store


class Races:
    """Finds accesses that no sync orders. Threads may store to one place together if they leave the same value."""

    def __init__(self) -> None:
        self.unsynced: list[Access] = []
        self.history: list[Access] = []
        # What was read and what was written, as address · 1024 + thread.
        self.touched = {False: np.empty(0, np.int64), True: np.empty(0, np.int64)}

    def sync(self, waiting: np.ndarray | None = None) -> None:
        """The threads that are `waiting`, or all, meet the others of their groups."""
        if len(self.unsynced) > 1 and any(access.values is not None for access in self.unsynced):
            self._check()
        left = [] if waiting is None else [(access, ~waiting[access.threads]) for access in self.unsynced]
        self.unsynced = [
            Access(x.addresses[k], x.threads[k], x.size, None if x.values is None else x.values[k])
            for x, k in left
            if k.any()
        ]
        if len(self.history) > 20_000:
            self.condense()

    def _check(self) -> None:
        if all(x.values is not None and x.size == self.unsynced[0].size for x in self.unsynced):
            stored = {pair for x in self.unsynced for pair in zip(x.addresses.tolist(), x.values.tolist(), strict=True)}
            if len(stored) == len(dict(stored)):  # the usual case, quickly
                return
        last: dict[tuple[int, int], int] = {}
        for access in self.unsynced:
            if access.values is not None:
                last.update(zip(self._places(access), access.values.tolist() * 2, strict=False))
        final = {address: value for (address, _), value in last.items()}
        if any(final[address] != value for (address, _), value in last.items()):
            raise Hazard("two threads leave different values in one place, with no sync between")
        writers = Counter(address for address, _ in last)
        for access in self.unsynced:
            if access.values is None and any(writers[place[0]] > (place in last) for place in self._places(access)):
                raise Hazard("a thread reads what another writes, with no sync between")

    @staticmethod
    def _places(access: Access) -> list[tuple[int, int]]:
        """(address, thread) for each word."""
        words = access.addresses.tolist() + ((access.addresses + 4).tolist() if access.size == 8 else [])
        return list(zip(words, access.threads.tolist() * 2, strict=False))

    def condense(self) -> None:
        for written, size in {(access.values is not None, access.size) for access in self.history}:
            alike = [x[:2] for x in self.history if x.size == size and (x.values is not None) == written]
            addresses, threads = map(np.concatenate, zip(*alike, strict=True))
            if (addresses % size).any():
                raise RuntimeError(f"a misaligned access of {size} bytes")
            found = np.sort(np.concatenate([self.touched[written], addresses << 10 | threads]))
            self.touched[written] = found[np.diff(found, prepend=-1) != 0]
        self.history = []
