"""What a vector is on each kind of processor. Everything else in the language is written on these few operations."""

import dataclasses
from typing import Any, TypeAlias

from llvmlite import ir
from numba.core import cgutils

BYTE = ir.IntType(8)
INT = ir.IntType(32)
WORD = ir.IntType(64)

WARP = 32
"""The threads that a GPU runs in step. A block is one warp."""


def _bits(item: Any) -> int:
    return 32 if item == ir.FloatType() else 64


def intrinsic(builder: Any, name: str, result: Any, *arguments: Any, **options: Any) -> Any:
    shape = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, shape, f"llvm.{name}"), arguments, **options)


@dataclasses.dataclass(frozen=True)
class Registers:
    """A CPU, where a vector is a register. Any width runs on any processor, since LLVM splits what does not fit."""

    bits: int

    alignment = 1  # a vector may begin anywhere

    def lanes(self, item: Any) -> int:
        """There are at least eight, so that a row of a few users is one vector."""
        return max(8, self.bits // _bits(item))

    def register(self, item: Any) -> Any:
        return ir.VectorType(item, self.lanes(item))

    def own_lane(self, builder: Any, first: Any) -> Any:
        """Where this thread's part of a vector begins."""
        return first

    def total(self, builder: Any, vector: Any) -> Any:
        item = vector.type.element
        name = f"vector.reduce.fadd.v{vector.type.count}{item.intrinsic_name}"
        return intrinsic(builder, name, item, item(-0.0), vector, fastmath=("reassoc", "nsz"))

    def sync(self, builder: Any) -> None:
        """Every lane has finished with memory before any goes on."""

    def pointer(self, builder: Any, address: Any) -> Any:
        return builder.inttoptr(address, BYTE.as_pointer())

    def fill_zero(self, builder: Any, start: Any, size: Any) -> None:
        cgutils.memset(builder, start, size, 0)

    def is_raised(self, builder: Any, flag: Any) -> Any:
        """Whether another thread has set the byte at `flag`."""
        return builder.icmp_unsigned("!=", builder.load_atomic(flag, "monotonic", 1), BYTE(0))


@dataclasses.dataclass(frozen=True)
class Threads:
    """A GPU, where a vector is a group of `count` neighbouring threads, and each holds just its own lane."""

    count: int

    alignment = None  # the natural one; with less, a GPU reads byte by byte

    def lanes(self, item: Any) -> int:
        return self.count

    def register(self, item: Any) -> Any:
        return item

    def own_lane(self, builder: Any, first: Any) -> Any:
        return builder.add(first, builder.zext(builder.and_(self._thread(builder), INT(self.count - 1)), WORD))

    def total(self, builder: Any, vector: Any) -> Any:
        """`add.rn` is never fused with a product, which would make the lanes round differently."""
        add = "nvvm.add.rn.f" if _bits(vector.type) == 32 else "nvvm.add.rn.d"
        for step in range(self.count.bit_length() - 1):
            vector = intrinsic(builder, add, vector.type, vector, self._across(builder, vector, 1 << step))
        return vector

    def sync(self, builder: Any) -> None:
        intrinsic(builder, "nvvm.bar.warp.sync", ir.VoidType(), self._members(builder))

    def pointer(self, builder: Any, address: Any) -> Any:
        in_global_memory = builder.inttoptr(address, BYTE.as_pointer(1))
        return builder.addrspacecast(in_global_memory, BYTE.as_pointer())

    def fill_zero(self, builder: Any, start: Any, size: Any) -> None:
        """`size` is a multiple of 16 bytes for each lane."""
        piece = ir.VectorType(INT, 4)
        pieces = builder.bitcast(start, piece.as_pointer())
        with cgutils.for_range_slice(builder, WORD(0), builder.lshr(size, WORD(4)), WORD(self.count)) as (first, _):
            builder.store(piece(None), builder.gep(pieces, [self.own_lane(builder, first)]))
        self.sync(builder)

    def is_raised(self, builder: Any, flag: Any) -> Any:
        """The float at `flag`, which may be null. The lanes vote, since it can change between their readings."""
        votes = cgutils.alloca_once_value(builder, ir.FloatType()(0))
        with builder.if_then(cgutils.is_not_null(builder, flag)):
            seen = builder.load_atomic(builder.bitcast(flag, ir.FloatType().as_pointer()), "monotonic", 4)
            builder.store(self.total(builder, seen), votes)
        return builder.fcmp_ordered(">", builder.load(votes), ir.FloatType()(0))

    def _thread(self, builder: Any) -> Any:
        return intrinsic(builder, "nvvm.read.ptx.sreg.tid.x", INT)

    def _members(self, builder: Any) -> Any:
        """The group, as a bit for each thread of the warp."""
        first = builder.and_(self._thread(builder), INT(WARP - self.count))
        return builder.shl(INT(2**self.count - 1), first)

    def _across(self, builder: Any, value: Any, distance: int) -> Any:
        """`value` as the thread `lane ^ distance` has it."""
        words = builder.bitcast(value, ir.VectorType(INT, _bits(value.type) // 32))
        for index in map(INT, range(words.type.count)):
            given = self._members(builder), builder.extract_element(words, index), INT(distance), INT(WARP - 1)
            words = builder.insert_element(words, intrinsic(builder, "nvvm.shfl.sync.bfly.i32", INT, *given), index)
        return builder.bitcast(words, value.type)


Machine: TypeAlias = Registers | Threads
