"""PTX as basic blocks."""

import re
from typing import NamedTuple


class Instruction(NamedTuple):
    guard: str  # a predicate, perhaps after "!"; or empty
    opcode: str
    operands: list[str]


class Program:
    """An entry's basic blocks, the blocks that may follow each, and the block at which those meet again."""

    def __init__(self, ptx: str, entry: str) -> None:
        text = re.sub(r"//.*|\.L2::\d+B", "", ptx)  # comments, and hints to the cache
        header, body = re.search(rf"\.entry {entry}\((.*?)\).*?\{{(.*?)\n\}}\s*(?:\.|\Z)", text, re.DOTALL).groups()
        self.parameters = re.findall(r"(\w+)\s*(?:,|\Z)", header)
        self.shared = re.findall(r"\.extern \.shared .*?(\w+)\[\]", text)
        self.local = re.findall(r"\.local .*?(\w+)\[(\d+)\]", body)
        self.blocks: list[list[Instruction]] = [[]]
        labels = {}
        for label, guard, opcode, rest in re.findall(r"([$\w]+):|(?:@(!?%\w+)\s+)?([.\w]+)([^;]*);", body):
            if label:
                labels[label] = len(self.blocks)
            elif not opcode.startswith("."):
                self.blocks[-1].append(Instruction(guard, opcode, re.findall(r"\{.*?\}|\[.*?\]|[^,\s]+", rest)))
            if label or opcode.startswith(("bra", "ret")):
                self.blocks.append([])
        self.end = len(self.blocks)
        self.exits = [self._exits(index, labels) for index in range(self.end)]
        self.joins = self._joins()

    def _exits(self, index: int, labels: dict[str, int]) -> list[int]:
        """Where a block jumps to, and where it falls through to."""
        if not self.blocks[index] or not self.blocks[index][-1].opcode.startswith(("bra", "ret")):
            return [index + 1]
        guard, opcode, operands = self.blocks[index][-1]
        return [self.end if opcode == "ret" else labels[operands[0]], *([index + 1] if guard else [])]

    def _joins(self) -> list[int]:
        """Each block's nearest post-dominator. A set of blocks is the bits of an integer."""
        after, before = [-1] * self.end + [1 << self.end], None
        while after != before:
            before = after.copy()
            for index in reversed(range(self.end)):
                after[index] = after[self.exits[index][0]] & after[self.exits[index][-1]] | 1 << index
        owner = {blocks: index for index, blocks in enumerate(after)}
        return [owner.get(after[index] ^ 1 << index, self.end) for index in range(self.end)]
