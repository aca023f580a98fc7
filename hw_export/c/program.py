"""A lowered circuit as the constant tables that the C code walks, by their names in the template.

Each stage keeps its bits in a buffer whose bit 0 is a constant 0, which unused pins read.
"""

from typing import Any

import numpy as np

from hw_export.c.arithmetic import Number, total
from hw_export.c.memory import lay_out_memory
from hw_export.c.syntax import integer_type, quote
from hw_export.ports import Lowered
from hw_export.ports.keys import Input, Total
from hw_export.ports.outputs import Choice, Output, Path


def lay_out(design: Lowered, input_type: str) -> dict[str, Any]:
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
    fed = design.memory.fed.values() if design.memory else ()
    outputs = {i: own for i, own in enumerate(design.outputs) if i < len(design.ports.outputs) or i in fed}
    paths = [own.total for own in outputs.values() if isinstance(own, Path)]
    return {
        **_sources(design, [design.sources[number] for number in compared], paths, input_type),
        "threshold_ends": np.cumsum(counts),
        "thresholds": pairs[:, 1],
        "regions": [(quote(guard.name), [(slots[bit], bits[bit]) for bit in bits]) for guard, bits in regions],
        "layers": list(map(_layer, [slots[pins[0]], *(own + 1 for own in pins[1:])], tables)),
        "buffers": [1 + max(stages[first::2]) for first in range(min(2, len(stages)))],
        "group_ends": np.cumsum([len(group.bits) for group in circuit.groups]),
        "offsets": [group.offset for group in circuit.groups],
        **_head(outputs, design.memory.feeds if design.memory else {}),
    }


def _sources(design: Lowered, compared: list[Input | Total], paths: list[Total], input_type: str) -> dict[str, Any]:
    raw = [own for own in compared if isinstance(own, Input)]
    sums = [own for own in compared if isinstance(own, Total)]
    sums += [own for own in dict.fromkeys(paths) if own not in sums]
    used = {old: new for new, old in enumerate(sorted({term.code for own in sums for term in own.terms}))}
    codes, rules, edges = [design.codes[old] for old in used], [], list[int]()
    read = raw + [code.source for code in codes]
    rounded = [own.code for own in design.memory.rounded.values()] if design.memory else []
    for lowest, limits, _ in (code.stairs for code in codes + rounded):
        gaps = set(np.diff(limits).tolist())
        shift = min(gaps).bit_length() - 1 if len(gaps) == 1 and min(gaps).bit_count() == 1 else -1
        rules.append((lowest, len(limits), shift, len(edges)))
        edges.extend(limits[:1] if shift >= 0 else limits)  # edges that a shift spaces evenly need only their first
    return {
        "read": [own.position for own in read],
        "raw": len(raw),
        "lowest": [own.port.lowest for own in read],
        "highest": [own.port.highest for own in read],
        "inverted": [own.falling for own in read],
        "key_type": integer_type(0, max((own.high for own in read), default=0)),
        "codes": len(codes),
        "code_rules": rules,
        "code_edges": edges,
        "sums": [(-own.low, [(used[term.code], term.shift, term.weight) for term in own.terms]) for own in sums],
        "paths": list(map(sums.index, paths)),
        "memory": design.memory and lay_out_memory(design, read, len(codes), input_type),
    }


def _layer(pins: np.ndarray, tables: np.ndarray) -> dict[str, Any]:
    """Drop the trailing pins that no LUT uses. One stays, since C has no empty arrays."""
    pins = np.pad(pins, ((0, 0), (0, 1)))
    k = int(np.flatnonzero(pins.any(axis=0)).max(initial=0)) + 1
    tables = tables & np.uint64((1 << (1 << k)) - 1)
    # Halves of 32 bits, chosen by pin 5, spare a 32-bit core its slow 64-bit shift.
    halves = np.stack([tables & np.uint64(0xFFFFFFFF), tables >> np.uint64(32)], axis=1)
    return {"count": len(pins), "k": k, "pins": pins[:, :k], "tables": halves if k == 6 else tables}


def _head(outputs: dict[int, Output], cells: dict[int, str]) -> dict[str, Any]:
    head, actions, paths = list[int](), [], 0
    for index, output in outputs.items():
        action: dict[str, Any] = {"index": index, "lookups": [], "choices": None, "path": None, "stops": [], "bans": []}
        action["pace"] = output.pace and {"last": cells[output.pace.last], "leaps": output.pace.leaps()}
        if isinstance(output, Choice):
            tables = output.ranks
            action |= {"choices": output.words, "bans": output.bans() if output.clamps else []}
        elif isinstance(output, Path):
            action |= {"path": _path(index, output, paths), "stops": output.stops()}
            tables, paths = [], paths + 1
        else:
            tables, action["stops"] = [output.words], output.stops()
        for group, table in zip(output.groups, tables, strict=False):
            action["lookups"].append((len(head), group))
            head.extend(table)
        actions.append(action)
    return {"head": head, "actions": actions}


def _path(index: int, path: Path, position: int) -> dict[str, Any]:
    """Its sum and its level both count from their lowest."""
    corrections, last = path.corrections + path.total.low - (path.low << path.shift), path.high - path.low
    correction = Number(f"READ(corrections_{index}[counts[{path.group}]])", *map(int, np.sort(corrections)[[0, -1]]))
    corrected = total([(1, Number(f"totals[{position}]", 0, path.total.high - path.total.low)), (1, correction)])
    gain, constant, shift, extra = path.ramp()
    word = total([(gain, Number(f"level_{index}", 0, last))], constant).shifted(shift)
    if extra.any():
        word = total([(1, word), (1, Number(f"READ(extra_{index}[level_{index}])", 0, int(extra.max())))])
    level = corrected.clipped(0, ((last + 1) << path.shift) - 1).shifted(path.shift)
    return {"corrections": corrections, "level": level.text, "word": word.text, "extra": extra if extra.any() else None}
