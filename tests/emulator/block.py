"""One block of threads. A register is a NumPy array with an entry for each."""

import ctypes
import re
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from emulator.program import Instruction, Program
from emulator.races import Access, Hazard, Races

TYPES = {f"{k}{8 * n}": np.dtype(f"{code}{n}") for k, code in zip("bus", "uui", strict=True) for n in (1, 2, 4, 8)}
TYPES |= {"f32": np.dtype("f4"), "f64": np.dtype("f8"), "pred": np.dtype(bool)}
BOOL, U32, U64, S64 = (TYPES[name] for name in ("pred", "u32", "u64", "s64"))

_FIRST = 4096
_BYTES = np.frombuffer((ctypes.c_uint8 * 2**47).from_address(_FIRST), np.uint8)
_MEMORY = {size: _BYTES.view(f"u{size}") for size in (1, 2, 4, 8)}

_PLAIN = {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "min": np.fmin, "max": np.fmax, "rem": np.fmod},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert, "copysign": np.copysign},
    **{"neg": np.negative, "abs": np.abs, "sqrt": np.sqrt, "rcp": np.reciprocal, "ex2": np.exp2, "lg2": np.log2},
}
_ORDERED = {"eq": np.equal, "lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal}
_OPPOSITE = {"neu": "eq", "ltu": "ge", "leu": "gt", "gtu": "le", "geu": "lt", "equ": "ne", "num": "nan"}
_COMPARE = {**_ORDERED, "ne": lambda a, b: (a < b) | (a > b), "nan": lambda a, b: (a != a) | (b != b)}
_ROUND = {"rni": np.rint, "rzi": np.trunc, "rmi": np.floor, "rpi": np.ceil}
_UNDERSTOOD = {"rn", "approx", "full", "ftz", "lo", "hi", "wide", *_ROUND, *TYPES}


class Block:
    """One block of threads."""

    def __init__(self, program: Program, index: int, threads: int, shared_bytes: int, parameters: list[int]) -> None:
        self.program, self.races, self.visits = program, Races(), Counter[int]()
        self.thread = self.chosen = np.arange(threads)
        self.active: Any = True  # or a mask, whose threads are `chosen`
        self.members = self.lane_bit = (1 << self.thread % 32).astype(U32)  # as of each thread's last sync
        self.shared = np.full(shared_bytes + 64, 255, np.uint8)
        self.local = {name: np.full((threads, int(size) // 8 + 1), -1) for name, size in program.local}
        known = {"%tid.x": self.thread, "%laneid": self.thread % 32, "%ctaid.x": index, "%ntid.x": threads}
        known |= dict(zip(program.parameters, parameters, strict=True))
        known |= dict.fromkeys(program.shared, self.shared.ctypes.data + 63 & -64)
        known |= {name: room.ctypes.data + room.strides[0] * self.thread for name, room in self.local.items()}
        self.registers = {name: np.full(threads, value).astype(U64) for name, value in known.items()}

    def run(self) -> None:
        program, code, stack = self.program, {}, [(0, self.program.end, np.ones(len(self.thread), bool))]
        while stack:
            at, join, mask = stack.pop()
            self._activate(mask)
            warps, count = int(mask.reshape(-1, 32).any(1).sum()), len(self.chosen)
            while at != join:
                if at not in code:
                    body = [x for x in program.blocks[at] if not x.opcode.startswith(("bra", "ret"))]
                    branches = len(program.exits[at]) == 2
                    code[at] = [*map(self._translate, body)], branches and self._guard(program.blocks[at][-1].guard)
                steps, condition = code[at]
                for step in steps:
                    step()
                self.visits[at] += warps
                taken = np.count_nonzero(jumps := condition() & mask) if condition else count
                if 0 < taken < count:
                    meet, (there, here) = program.joins[at], program.exits[at]
                    stack += [(meet, join, mask), (there, meet, jumps), (here, meet, mask & ~jumps)]
                    break
                at = program.exits[at][0 if taken else 1]
        self.races.sync()
        self.races.condense()

    def _activate(self, mask: np.ndarray) -> None:
        self.active, self.chosen = True if mask.all() else mask, self.thread[mask]
        self.absent = np.packbits(~mask, bitorder="little").view(U32).repeat(32)

    def operand(self, name: str, kind: np.dtype) -> np.ndarray:
        """The low bytes of a register or a constant, as a view."""
        if name not in self.registers:
            if (name[0] not in "%-0123456789" and name != "tmp") or "." in name:
                raise NotImplementedError(f"the operand {name}")
            bits = -1 if name[0] in "%t" else int(name[2:], 16) if name[:2] in ("0f", "0d") else int(name, 0)
            self.registers[name] = np.full(len(self.thread), bits % 2**64, U64)
        if kind == BOOL and name[0] != "%":
            return self.registers[name] != 0
        return self.registers[name].view(kind)[:: 8 // kind.itemsize]

    def _guard(self, name: str) -> Callable[[], np.ndarray]:
        value = self.operand(name.lstrip("!"), BOOL)
        return (lambda: ~value) if name[0] == "!" else (lambda: value)

    def _translate(self, instruction: Instruction) -> Callable[[], Any]:
        guard, opcode, operands = instruction
        name, *options = opcode.split(".")
        special = {"ld": self._access, "st": self._access, "bar": self._sync, "shfl": self._shuffle}
        step = special.get(name, self._arithmetic)(name, options, operands)
        if step is None or guard:
            raise NotImplementedError(f"{guard} {opcode}".strip())
        return step

    def _setter(self, out: np.ndarray, compute: Callable[[], Any]) -> Callable[[], None]:
        return lambda: np.copyto(out, compute(), "unsafe", self.active)

    def _arithmetic(self, name: str, options: list[str], operands: list[str]) -> Callable[[], Any] | None:
        kind = TYPES.get(options[-1]) if options else None
        if kind is None or not (name in ("setp", "cvta") or _UNDERSTOOD.issuperset(options)):
            return None
        if name == "mov" and "{" in operands[0] + operands[1]:
            return self._repack(operands, kind)
        out, given = self.operand(operands[0], kind), [self.operand(x, kind) for x in operands[1:]]
        a, b, c = (*given, None, None)[:3]
        if "wide" in options:
            wide = np.dtype(f"{kind.kind}{2 * kind.itemsize}")
            out, c = self.operand(operands[0], wide), self.operand(operands[3] if name == "mad" else "0", wide)
            return self._setter(out, lambda: a.astype(wide) * b + c)
        if "hi" in options:
            return self._setter(out, lambda: a.astype(object) * b >> 8 * kind.itemsize) if name == "mul" else None
        if name in _PLAIN or (name == "div" and kind.kind == "f"):
            function, given = _PLAIN.get(name, np.divide), given[::-1] if name == "copysign" else given
            return lambda: function(*given, out, where=self.active)
        if name == "setp":
            test, negate = _COMPARE[_OPPOSITE.get(options[0], options[0])], options[0] in _OPPOSITE
            compare = (lambda: ~test(a, b)) if negate else (lambda: test(a, b))
            return self._setter(self.operand(operands[0], BOOL), compare)
        if name == "cvt":
            to, whole = TYPES[options[-2]], _ROUND.get(options[0], np.asarray)
            return self._setter(self.operand(operands[0], to if to.kind == "f" else S64), lambda: whole(a).astype(to))
        if name in ("shl", "shr", "selp"):
            last = self.operand(operands[-1], BOOL if name == "selp" else U32)
        precise = np.longdouble if kind.itemsize == 8 else np.float64  # nearly one rounding
        formulas = {
            "mov": lambda: a,
            "cvta": lambda: a,
            "fma": lambda: a.astype(precise) * b + c,
            "mad": lambda: a * b + c,
            "div": lambda: (a - np.fmod(a, b)) // b,
            "shl": lambda: a << last.astype(kind),
            "shr": lambda: a >> last.astype(kind),
            "selp": lambda: np.where(last, a, b),
            "bfe": lambda: a << 8 * kind.itemsize - b - c >> 8 * kind.itemsize - c,
        }
        return self._setter(out, formulas[name]) if name in formulas else None

    def _repack(self, operands: list[str], kind: np.dtype) -> Callable[[], Any]:
        """`mov` between a register and a list of its pieces."""
        splits = operands[0][0] == "{"
        whole, names = operands[splits], re.findall(r"[%\w]+", operands[not splits])
        piece = np.dtype(f"u{kind.itemsize // len(names)}")
        self.operand(whole, kind)
        inside = self.registers[whole].view(piece).reshape(len(self.thread), -1).T
        pairs = [(self.operand(name, piece), inside[i])[:: 1 if splits else -1] for i, name in enumerate(names)]
        return lambda: [np.copyto(*pair, where=self.active) for pair in pairs]

    def _access(self, name: str, options: list[str], operands: list[str]) -> Callable[[], Any]:
        kind, loads = TYPES[options[-1]], name == "ld"
        (base, _, offset), size = operands[loads][1:-1].partition("+"), kind.itemsize
        start, memory, shift, races = self.operand(base, S64), _MEMORY[size], size.bit_length() - 1, self.races
        if options[0] == "param":
            return self._setter(self.operand(operands[0], S64), lambda: start)
        names = re.findall(r"[-%\w]+", operands[not loads])
        registers = [self.operand(x, S64 if loads else memory.dtype) for x in names]
        parts = [(int(offset or 0) + i * size, register) for i, register in enumerate(registers)]

        def step() -> None:
            chosen = self.chosen
            if len(parts) > 1 and ((start[chosen] + parts[0][0]) % (size * len(parts))).any():
                raise RuntimeError(f"a misaligned vector of {size * len(parts)} bytes")
            for distance, register in parts:
                addresses = start[chosen] + distance
                index, values = addresses - _FIRST >> shift, None if loads else register[chosen]
                if loads:
                    register[chosen] = memory[index].view(kind) if kind.kind == "i" else memory[index]
                else:
                    memory[index] = values
                    if memory[index].tobytes() != values.tobytes():
                        raise Hazard("threads store different values to one place at once")
                races.unsynced.append(access := Access(addresses, chosen, size, values))
                races.history.append(access)

        return step

    def _meet(self, members: np.ndarray) -> None:
        if self.active is not True and (members & self.absent)[self.chosen].any():
            raise Hazard("a sync or a shuffle names a thread that is elsewhere")

    def _sync(self, _: str, options: list[str], operands: list[str]) -> Callable[[], Any] | None:
        members = self.operand(operands[0], U32)

        def step() -> None:
            self._meet(members)
            self.members = np.where(self.active, members, self.members)
            self.races.sync(None if self.active is True else self.active)

        return step if options == ["warp", "sync"] else None

    def _shuffle(self, _: str, options: list[str], operands: list[str]) -> Callable[[], Any] | None:
        out, value, distance, _, members = (self.operand(x, U32) for x in operands)

        def exchanged() -> np.ndarray:
            self._meet(members)
            source = self.thread ^ distance
            if not (members & self.lane_bit[source])[self.chosen].all():
                raise Hazard("a shuffle reads a thread outside its group")
            return value[source]

        return self._setter(out, exchanged) if options[1] == "bfly" and operands[3] == "31" else None

    def own_memory(self) -> list[tuple[int, int]]:
        """Where its shared and local memory begin and end."""
        return [(room.ctypes.data, room.ctypes.data + room.nbytes) for room in (self.shared, *self.local.values())]

    def footprint(self, written: bool) -> np.ndarray:
        """Rows of (address, the first thread of a group that read it, or wrote it)."""
        found, first = self.races.touched[written], self.thread // 32 * 32 + np.log2(self.members & -self.members)
        return np.stack([found >> 10, first.astype(S64)[found & 1023]], 1)
