"""Which signals of the design and of the circuit are the same."""

import re

from hw_export.flow.proof.design import Design
from hw_export.flow.proof.logic import FALSE

CODES, SUMS = -2, -1  # the layers ahead of the thermometer


class Classes:
    """Sets of signals that are proved equal for every input. Samples only suggest which pairs to try."""

    def __init__(self, design: Design, first_layer: int) -> None:
        self.design, self.logic, self.first_layer = design, design.logic, first_layer
        self._candidates = {0: [FALSE]}
        self._layer: dict[int, int] = {}
        self._found = {FALSE: FALSE}

    def offer(self, step: str, layer: int) -> None:
        """Make the outputs of the design's steps of this name candidates."""
        for wire in self.design.wires:
            if re.fullmatch(rf"{step}(_part_\d+)?", wire):
                for literal in self.design.word(wire):
                    self.find(literal, layer)

    def mark(self, literal: int, layer: int) -> None:
        """Let later layers take this signal as a free input."""
        self._layer.setdefault(literal >> 1, layer)

    def find(self, literal: int, layer: int) -> int:
        """Return the first signal seen that equals this one. The thermometer is layer 0."""
        flip = self.logic.sampled(literal) & 1
        upright = literal ^ flip
        if upright not in self._found:
            self.mark(literal, layer)
            candidates = self._candidates.setdefault(self.logic.sampled(upright), [])
            self._found[upright] = next((c for c in candidates if self._equal(c, upright, layer)), upright)
            if self._found[upright] == upright:
                candidates.append(upright)
        return self._found[upright] ^ flip

    def _equal(self, a: int, b: int, layer: int) -> bool:
        """Try with the layer before taken as free inputs, which mostly is enough, then look ever further back."""
        differ = self.logic.differ(a, b)
        return any(
            self.logic.impossible(differ, lambda node: self._layer.get(node, layer) < first, layer == CODES)  # noqa: B023
            for first in range(layer, self.first_layer - 1, -1)
        )
