"""The direct paths: a sum and its correction added, saturated, and put on the scale of the action's port."""

import numpy as np

from hw_export.fpga.parts import family_of
from hw_export.ports.outputs import Path, Stop
from hw_export.verilog import syntax
from hw_export.verilog.adders import Adders
from hw_export.verilog.encoder import Operand
from hw_export.verilog.levels import Levels, truth_table
from hw_export.verilog.rtl import RtlOptions
from hw_export.verilog.step import ONE, ZERO, Bit, Step, Word, constant
from hw_export.verilog.sums import add_aligned, add_wrapped, weighed

_ONE_LUT = " Each wire is one LUT."


def alignment(path: Path) -> tuple[int, int]:
    """Return a constant and a width. Where the sum's adders add it, modulo that width, the level is a slice."""
    return int(path.corrections.min()), path.shift + path.grid.bits


class Paths:
    """After ``add`` for each path, ``steps`` holds their logic and ``corrected`` the words that their adders give."""

    def __init__(self, options: RtlOptions) -> None:
        pins = family_of(options.part).lut_inputs
        header = "Level {} of the tables from a popcount to the correction of a direct path."
        self._tables = Levels("correction", "tables", header + _ONE_LUT, pins)
        self._adders = Adders("direct", "direct", "add each direct path's correction to its sum", options)
        self._clips = Levels("clip", "direct", "Level {} of the direct paths' saturation." + _ONE_LUT, pins)
        header = "Level {} of the tables of what a line misses, from a direct path's level to its port."
        self._extras = Levels("extra", "direct", header + _ONE_LUT, pins)
        self._ramps = Adders("ramp", "direct", "put each direct path on the scale of its port", options)
        self._built: dict[tuple[int, ...], tuple[Word, int, int, int]] = {}
        self.corrected: dict[int, Word] = {}

    @property
    def steps(self) -> list[Step]:
        parts = self._tables, self._adders, self._clips, self._extras, self._ramps
        return [step for part in parts for step in part.steps]

    def add(self, index: int, path: Path, total: Operand, count: Word) -> tuple[Word, list[tuple[Stop, Bit]]]:
        """Return the output's word, and whether it is beyond each of the guards' stops."""
        title, key = f"Action {index}", (path.group, path.total.position, path.shift, path.grid.bits)
        if key not in self._built:  # an action that is fed back on another grid comes twice
            self._built[key] = self._corrected(title, path, total, count)
        self.corrected[index], zero, least, most = self._built[key]
        word = self.corrected[index][path.shift :]

        def reaches(level: int, inverted: bool = False) -> Bit:
            if not least < level <= most:
                return (ZERO, ONE)[(level <= least) != inverted]
            return self._clips.at_least(word, level - zero, f"{title} against level {level}", inverted=inverted)

        # An end itself may count as beyond, and an even limit has fewer bits to compare.
        limits = [end + end % 2 for end in (path.low, path.high)]
        varying = [limit - zero for limit in limits if least < limit <= most]
        top = word[min((syntax.trailing_zeros(limit, len(word)) for limit in varying), default=len(word)) :]
        if varying and len(top) < self._clips.lut_inputs:  # then each bit's own LUT has room for the comparisons
            levels = zero + (np.arange(1 << len(top)) << len(word) - len(top))
            sides = [(levels >= own) if own - zero in varying else levels * 0 + (own <= least) for own in limits]
        else:
            top, sides = list(map(reaches, limits)), [np.arange(4) & 1, np.arange(4) >> 1]
        level = []
        for i, bit in enumerate((word + [ZERO] * path.grid.bits)[: path.grid.bits]):
            pairs = np.where(sides[1], 3 * (path.high >> i & 1), np.where(sides[0], 2, 3 * (path.low >> i & 1)))
            table = truth_table(1 + len(top), lambda a: int(pairs[a >> 1]) >> a % 2 & 1)  # noqa: B023
            level.append(self._clips.lut([bit, *top], table, f"{title}, bit {i} of its level"))

        passed = []
        for stop in path.stops():
            beyond = path.words < stop.word if stop.less else path.words > stop.word
            turn = int(np.argmax(beyond != beyond[0]))
            passed.append((stop, reaches(path.low + turn, bool(beyond[0])) if turn else (ZERO, ONE)[int(beyond[0])]))
        return self._on_port(title, path, level), passed

    def _corrected(self, title: str, path: Path, total: Operand, count: Word) -> tuple[Word, int, int, int]:
        """Return the corrected total as a word; and its level at 0, its lowest and its highest, before saturation."""
        least, bits = alignment(path)
        above = path.corrections - least
        correction = self._tables.lookup(count, above, int(above.max()).bit_length(), f"{title}, correction")
        weights, fixed = weighed([(bit, False) for bit in total.number.bits], total.factor)
        corrections, corrected = weighed([(bit, False) for bit in correction], 1)
        fixed += total.offset + least + corrected
        word, offset = add_aligned(self._adders, title, weights + corrections, fixed, bits)
        ends = (path.total.low + least, path.total.high + least + int(above.max()))
        return word, offset >> path.shift, ends[0] >> path.shift, ends[1] >> path.shift

    def _on_port(self, title: str, path: Path, level: Word) -> Word:
        bits, levels = path.port.bits, np.arange(path.low, path.high + 1)
        if len(levels) == 1:
            return constant(int(path.words[0]), bits)
        if np.array_equal(path.words, levels):
            return (level + [level[-1] if path.grid.signed else ZERO] * bits)[:bits]
        ramp, extra = path.ramp(), np.zeros(1 << len(level), dtype=np.int64)
        extra[levels] = ramp.extra
        looked_up = self._extras.lookup(level, extra, int(extra.max()).bit_length(), title)
        weights, fixed = weighed([(bit, False) for bit in level], ramp.gain, path.grid.signed)
        more, added = weighed([(bit, False) for bit in looked_up], 1 << ramp.shift)
        fixed += added + ramp.constant - ramp.gain * path.low
        return add_wrapped(self._ramps, title, weights + more, fixed, ramp.shift + bits)[ramp.shift :]
