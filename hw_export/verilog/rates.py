"""Limits on how fast an action changes: the change that the policy wishes for, held to them, is added to the last."""

from collections.abc import Sequence

from hw_export.fpga.parts import Family
from hw_export.ports import Port
from hw_export.ports.outputs import Path, Stop, Table
from hw_export.verilog import syntax
from hw_export.verilog.guard import Signal, anywhere, levels_for
from hw_export.verilog.levels import Levels
from hw_export.verilog.step import ONE, ZERO, Bit, Step, Word

_HEADER = """\
Each action whose rate is limited: the last one, plus the change that is allowed.
A leap_* is a limit that the wished change has passed, and the first that is set decides."""


class Rates:
    """After ``add`` for each action that has a pace, ``steps`` holds their logic.

    ``wished`` has each one's word before any guard, and ``limited`` whether a limit on its change has acted.
    """

    def __init__(self, family: Family, inside: Sequence[Signal]) -> None:
        self._family, self._inside = family, inside
        self._changes = Step("changes", "guard", "By how much the policy would change each action.")
        self._leaps = Levels("leaps", "guard", "Level {} of the changes against their limits.", family.lut_inputs)
        self._paced = Step("rates", "guard", _HEADER)
        self._stops = Levels("stops", "guard", "Level {} of those actions against their ranges.", family.lut_inputs)
        self.wished: dict[int, Word] = {}
        self.limited: dict[int, Bit] = {}

    @property
    def steps(self) -> list[Step]:
        return [step for step in (self._changes, *self._leaps.steps, self._paced, *self._stops.steps) if step.widths]

    def add(self, index: int, output: Table | Path, free: Word, last: Word) -> tuple[Word, list[tuple[Stop, Bit]]]:
        """Return the output's word, and whether it is beyond each of the guards' stops."""
        assert output.pace is not None
        port = output.port
        word = self.wished[index] = (free + [ZERO] * port.bits)[: port.bits]
        self.limited[index] = ZERO
        leaps, always = [], set[bool]()
        for leap in output.pace.leaps():
            if leap.less not in always:  # no looser limit matters behind one that always holds
                leaps.append(leap)
            if any(self._inside[guard] == (ONE, True) for guard in leap.guards):
                always.add(leap.less)
        if leaps:
            change = self._change(index, port, word, last)
            passed = [(own, _beyond(self._leaps, change, own, True, f"Change {index}")) for own in leaps]
            # Where limits on both sides always hold, the change has few bits.
            bits = max(abs(own.word) for own in leaps).bit_length() + 1 if len(always) == 2 else port.bits
            word = self._limited(index, port, change[: min(bits, port.bits)], last, passed)
        return word, [(own, _beyond(self._stops, word, own, port.signed, f"Action {index}")) for own in output.stops()]

    def _change(self, index: int, port: Port, free: Word, last: Word) -> Word:
        step, (wish, before) = self._changes, ([*own, own[-1] if port.signed else ZERO] for own in (free, last))
        step.body.append(f"wire [{port.bits}:0] change_{index} = {step.read(wish)} - {step.read(before)};")
        step.size += self._family.adder(port.bits + 1, subtracts=True)
        step.carry_bits = max(step.carry_bits, port.bits + 1)
        return step.drive(f"change_{index}", port.bits + 1)

    def _limited(self, index: int, port: Port, change: Word, last: Word, passed: list[tuple[Stop, Bit]]) -> Word:
        step, family, names = self._paced, self._family, [f"leap_{index}_{i}" for i in range(len(passed))]
        step.body.append(f"// Action {index}, {syntax.quote(port.name)}")
        for name, (leap, beyond) in zip(names, passed, strict=True):
            where = anywhere(step, self._inside, leap.guards)
            step.body.append(f"wire {name} = {step.read([beyond])} && ({where});  // {leap.word * port.scale:.9g}")
            step.size += family.gate(len(leap.guards) + 1)
        bits = len(change)
        cases = [f"{name} ? {syntax.signed(own.word, bits)}" for name, (own, _) in zip(names, passed, strict=True)]
        allowed = f"allowed_{index}"
        step.body.append(f"wire [{bits - 1}:0] {allowed} = {syntax.join([*cases, step.read(change)], ' :')};")
        wide = f"{{{{{port.bits - bits}{{{allowed}[{bits - 1}]}}}}, {allowed}}}" if bits < port.bits else allowed
        step.body += [f"wire [{port.bits - 1}:0] action_{index} = {step.read(last)} + {wide};", ""]
        word = step.drive(f"action_{index}", port.bits)
        pins = len({self._inside[guard][0] for own, _ in passed for guard in own.guards} - {ONE}) + len(passed) + 1
        step.size += (
            bits * family.gate(len(passed) + 1) + (bits + 1) * (family.merged(pins) - 1) + family.adder(port.bits)
        )
        step.luts, step.carry_bits = max(step.luts, 1 + levels_for(pins)), max(step.carry_bits, port.bits)
        self.limited[index] = step.wire(f"limited_{index}", syntax.join(names, " ||"), size=family.gate(len(names)))
        return word


def _beyond(levels: Levels, word: Word, stop: Stop, signed: bool, title: str) -> Bit:
    return levels.at_least(word, stop.word + (not stop.less), f"{title} against {stop.word}", signed, stop.less)
