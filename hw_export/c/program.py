"""A lowered circuit as the constant tables that the C code walks, by their names in the template.

Each stage keeps its bits in a buffer whose bit 0 is a constant 0, which unused pins read.
"""

from typing import Any

import numpy as np

from hw_export.c.syntax import integer_type, quote
from hw_export.ports import Lowered
from hw_export.ports.keys import Input, Total
from hw_export.ports.outputs import Choice


def lay_out(design: Lowered) -> dict[str, Any]:
    """Only the thermometer bits that a pin or a guard reads are kept, ordered by source.

    Bit ``1 + i`` is whether its source, counted from its lowest value, is at least ``thresholds[i]``. The last layer is
    in the order of the groups, so that a popcount is the sum of a run of LUTs.
    """
    circuit, (sources, limits, regions) = design.circuit, design.thermometer
    pins, tables = [layer.pins for layer in circuit.layers], [layer.tables for layer in circuit.layers]
    counted = np.concatenate([group.bits for group in circuit.groups]).astype(np.int64)
    pins[-1], tables[-1] = pins[-1][counted], tables[-1][counted]

    low, high = design.ranges[sources].T
    wanted = np.append(pins[0], [bit for region in regions for bit in region.bits])
    read = np.flatnonzero(np.isin(np.arange(len(limits)), wanted) & (limits <= high))
    pairs, position = np.unique(np.stack([sources, limits - low], axis=1)[read], axis=0, return_inverse=True)
    slots = np.zeros(len(limits) + 1, dtype=np.int64)  # pin -1 reads the last
    slots[read] = 1 + position.ravel()
    compared, counts = np.unique(pairs[:, 0], return_counts=True)
    # Stages write to two buffers in turn; the last layer is summed as it goes.
    stages = [len(pairs), *map(len, tables[:-1])]
    return {
        **_sources(design, [design.sources[number] for number in compared]),
        "threshold_ends": np.cumsum(counts),
        "thresholds": pairs[:, 1],
        "regions": [(quote(guard.name), [(slots[bit], bits[bit]) for bit in bits]) for guard, bits in regions],
        "layers": list(map(_layer, [slots[pins[0]], *(own + 1 for own in pins[1:])], tables)),
        "buffers": [1 + max(stages[first::2]) for first in range(min(2, len(stages)))],
        "group_ends": np.cumsum([len(group.bits) for group in circuit.groups]),
        "offsets": [group.offset for group in circuit.groups],
        **_head(design),
    }


def _sources(design: Lowered, compared: list[Input | Total]) -> dict[str, Any]:
    direct = [own for own in compared if isinstance(own, Input)]
    sums = [own for own in compared if isinstance(own, Total)]
    used = {old: new for new, old in enumerate(sorted({term.code for own in sums for term in own.terms}))}
    read, rules, edges = [*direct], [], list[int]()
    for source, _, (lowest, limits, _), _ in (design.codes[old] for old in used):
        gaps = set(np.diff(limits).tolist())
        shift = min(gaps).bit_length() - 1 if len(gaps) == 1 and min(gaps).bit_count() == 1 else -1
        read.append(source)
        rules.append((lowest, len(limits), shift, len(edges)))
        edges.extend(limits[:1] if shift >= 0 else limits)  # edges that a shift spaces evenly need only their first
    return {
        "read": [own.position for own in read],
        "direct": len(direct),
        "lowest": [own.port.lowest for own in read],
        "highest": [own.port.highest for own in read],
        "inverted": [own.falling for own in read],
        "key_type": integer_type(0, max((own.high for own in read), default=0)),
        "codes": rules,
        "code_edges": edges,
        "sums": [(-own.low, [(used[term.code], term.shift, term.weight) for term in own.terms]) for own in sums],
    }


def _layer(pins: np.ndarray, tables: np.ndarray) -> dict[str, Any]:
    """Drop the trailing pins that no LUT uses. One stays, since C has no empty arrays."""
    pins = np.pad(pins, ((0, 0), (0, 1)))
    k = int(np.flatnonzero(pins.any(axis=0)).max(initial=0)) + 1
    tables = tables & np.uint64((1 << (1 << k)) - 1)
    # Halves of 32 bits, chosen by pin 5, spare a 32-bit core its slow 64-bit shift.
    halves = np.stack([tables & np.uint64(0xFFFFFFFF), tables >> np.uint64(32)], axis=1)
    return {"count": len(pins), "k": k, "pins": pins[:, :k], "tables": halves if k == 6 else tables}


def _head(design: Lowered) -> dict[str, Any]:
    head, actions = list[int](), []
    for output in design.outputs:
        action: dict[str, Any] = {"lookups": [], "choices": None, "stops": [], "bans": []}
        if isinstance(output, Choice):
            tables = output.ranks
            action |= {"choices": output.words, "bans": output.bans() if output.clamps else []}
        else:
            tables, action["stops"] = [output.words], output.stops()
        for group, table in zip(output.groups, tables, strict=True):
            action["lookups"].append((len(head), group))
            head.extend(table)
        actions.append(action)
    return {"head": head, "actions": actions}
