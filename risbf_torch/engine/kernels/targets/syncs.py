"""Dropping the syncs of a GPU kernel that order nothing.

The language puts a sync around every loop over lanes, product and scalar store. One is needed only if, on some path,
a store lies on one side of it and an access on the other, with no further sync between them.
"""

import re

_EVENT = re.compile(r"(?P<label>\$\w+):|\s*(?P<guard>@\S+\s+)?(?P<opcode>bra|ret|bar|ld|st)\b(?P<rest>[^;]*)")

_NOTHING, _LOAD, _STORE = range(3)


def without_needless_syncs(ptx: str) -> str:
    lines = ptx.splitlines()
    events = {index: found for index, line in enumerate(lines) if (found := _EVENT.match(line))}
    labels = {event["label"]: index for index, event in events.items() if event["label"]}
    after: dict[int, list[int]] = {index: [] for index in events}
    before: dict[int, list[int]] = {index: [] for index in events}
    for index, following in zip(events, list(events)[1:], strict=False):
        event = events[index]
        if event["opcode"] not in ("bra", "ret") or event["guard"]:
            after[index].append(following)
    for index, event in events.items():
        if event["opcode"] == "bra":
            after[index].append(labels[event["rest"].split()[-1]])
        for successor in after[index]:
            before[successor].append(index)

    accesses = {index: _access(event) for index, event in events.items()}
    syncs = [index for index, event in events.items() if event["opcode"] == "bar"]
    kept = set(syncs)
    for sync in syncs:
        sides = [_strongest(sync, edges, accesses, kept) for edges in (before, after)]
        if _NOTHING in sides or _STORE not in sides:
            kept.remove(sync)
    dropped = set(syncs) - kept
    return "".join(f"{line}\n" for index, line in enumerate(lines) if index not in dropped)


def _access(event: re.Match[str]) -> int:
    """Parameters and local memory belong to one thread."""
    if event["opcode"] not in ("ld", "st") or event["rest"].startswith((".param", ".local")):
        return _NOTHING
    return _LOAD if event["opcode"] == "ld" else _STORE


def _strongest(start: int, edges: dict[int, list[int]], accesses: dict[int, int], syncs: set[int]) -> int:
    """Of the accesses that can be reached from `start` without passing another sync."""
    found = _NOTHING
    seen = {start}
    waiting = [start]
    while waiting and found != _STORE:
        for index in edges[waiting.pop()]:
            if index not in seen and index not in syncs:
                found = max(found, accesses[index])
                seen.add(index)
                waiting.append(index)
    return found
