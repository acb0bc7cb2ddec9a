"""Read the kernels and loops of a program that XLA has compiled for a GPU, from its HLO text."""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

LOOP_TAG = "counted_loop_"
_SECTOR = 32  # bytes that a GPU moves to read or write one scattered value
_NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
_INSTRUCTION = re.compile(r"\s*(?:ROOT )?(%\S+) = (.*?) ([a-z][a-z-]*)\((.*)")


class Instruction(NamedTuple):
    name: str
    shape: str
    kind: str
    rest: str

    @property
    def operands(self) -> list[str]:
        return re.findall(r"%[\w.-]+", self.rest.partition(")")[0])

    def called(self, role: str) -> str:
        return re.findall(rf"\b{role}=(%[\w.-]+)", self.rest)[0]


class Cost(NamedTuple):
    launches: float = 0
    round_trips: float = 0  # loop conditions that the host must read before it can go on
    bytes: float = 0

    def plus(self, other: "Cost") -> "Cost":
        return Cost(*(a + b for a, b in zip(self, other, strict=True)))


class Program:
    def __init__(self, text: str) -> None:
        self.computations: dict[str, dict[str, Instruction]] = {}
        for entry, name, body in re.findall(
            r"^(ENTRY )?(%\S+) [^\n]*\{\n(.*?)^\}", text, re.S | re.M
        ):
            found = filter(None, map(_INSTRUCTION.match, body.splitlines()))
            self.computations[name] = {m[1]: Instruction(*m.groups()) for m in found}
            if entry:
                self.entry = name

    def cost(self, calls: int, turns: Mapping[int, int]) -> Cost:
        """The cost of some calls, given the total iterations (`turns`) of each tagged loop."""
        return self._cost(self.entry, calls, turns)

    def _cost(self, computation: str, times: float, turns: Mapping[int, int]) -> Cost:
        total, instructions = Cost(), self.computations[computation]
        for one in instructions.values():
            if one.kind == "while":
                total = total.plus(self._loop_cost(one, times, turns))
            elif one.kind == "call":
                total = total.plus(self._cost(one.called("to_apply"), times, turns))
            elif one.kind == "conditional":
                raise ValueError(f"cannot tell how often each branch of {one.name} is taken")
            elif one.kind not in _NO_KERNEL:
                total = total.plus(Cost(times, 0, times * self._traffic(one, instructions)))
        return total

    def _loop_cost(self, loop: Instruction, times: float, turns: Mapping[int, int]) -> Cost:
        if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', loop.rest):
            return self._cost(loop.called("body"), times * int(known[1]), turns)
        taken = turns[int(re.findall(rf"{LOOP_TAG}(\d+)", loop.rest)[-1])]
        tests = self._cost(loop.called("condition"), taken + times, turns)
        return self._cost(loop.called("body"), taken, turns).plus(
            tests.plus(Cost(round_trips=taken + times))
        )

    def _traffic(self, kernel: Instruction, around: dict[str, Instruction]) -> float:
        """The bytes of its operands and results. Of an indexed table, only the touched part."""
        if kernel.kind != "fusion":
            return sum(_bytes(around[name].shape) for name in [kernel.name, *kernel.operands])
        inside = self.computations[kernel.called("calls")]
        root = [*inside.values()][-1]
        written = _touched(root, inside) if root.kind != "gather" else math.inf
        read = sum(_read(one, inside) for one in inside.values() if one.kind == "parameter")
        return read + min(_bytes(root.shape), written)


def _read(value: Instruction, inside: dict[str, Instruction]) -> float:
    def by(user: Instruction) -> float:
        if user.kind == "bitcast":
            return _read(user, inside)
        return _touched(user, inside) if user.operands[0] == value.name else math.inf

    users = [one for one in inside.values() if value.name in one.operands]
    return min(_bytes(value.shape), sum(map(by, users)) or math.inf)


def _touched(access: Instruction, inside: dict[str, Instruction]) -> float:
    """The bytes that an operation reads or writes in its first operand, if it indexes into it."""
    if access.kind in ("slice", "dynamic-slice"):
        return _bytes(access.shape)
    if access.kind == "dynamic-update-slice":
        return _bytes(inside[access.operands[1]].shape)
    if access.kind not in ("gather", "scatter"):
        return math.inf
    values = access if access.kind == "gather" else inside[access.operands[2]]
    places = _sizes(inside[access.operands[1]].shape)[0]
    return max(_bytes(values.shape), _SECTOR * math.prod(places[:-1] or places))


def _sizes(shape: str) -> list[list[int]]:
    return [[int(n) for n in re.findall(r"\d+", sizes)] for sizes in re.findall(r"\[.*?\]", shape)]


def _bytes(shape: str) -> int:
    bits = (int(width or 8) for width in re.findall(r"\b[a-z]+(\d*)\[", shape))
    return sum(
        width * math.prod(sizes) // 8 for width, sizes in zip(bits, _sizes(shape), strict=True)
    )
