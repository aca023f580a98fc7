"""LUTs, thresholds, codes, sums and registers that no action or guard depends on."""

from dataclasses import replace

import numpy as np

from hw_export.circuit import Circuit, Code, Layer, Register, Sum, Term
from hw_export.circuit.carry import with_registers


def remove_dead(circuit: Circuit, keep_thermometer: bool = False) -> Circuit:
    """Delete what nothing reads, from the groups backwards, and renumber the rest in its old order."""
    live = np.unique(np.concatenate([group.bits for group in circuit.groups]))
    groups = tuple(replace(group, bits=_renumber(group.bits, live)) for group in circuit.groups)
    layers: list[Layer] = []
    for index, layer in reversed(list(enumerate(circuit.layers))):
        pins, tables = layer.pins[live], layer.tables[live]
        live = np.arange(len(circuit.bit_sensors)) if index == 0 and keep_thermometer else np.unique(pins[pins >= 0])
        layers.insert(0, Layer(_renumber(pins, live), tables))
    circuit = replace(
        circuit,
        bit_sensors=circuit.bit_sensors[live],
        bit_thresholds=circuit.bit_thresholds[live],
        layers=tuple(layers),
        groups=groups,
    )
    return circuit if keep_thermometer else _remove_dead_sums(circuit)


def remove_dead_registers(circuit: Circuit) -> Circuit:
    """Delete the registers that no threshold, code or guard names."""
    read = circuit.read_positions
    return with_registers(circuit, [i for i, number in enumerate(circuit.numbers(Register)) if number in read])


def _remove_dead_sums(circuit: Circuit) -> Circuit:
    """Delete the sums that nothing reads, and the low bits of a code that every term shifts out."""
    watched = [number for guard in circuit.guards for number in guard.sources]
    first = circuit.numbers(Sum).start
    live = np.unique([*range(first), *watched, *circuit.policy_sources])
    sources = {old: new for new, old in enumerate(live.tolist())}
    sums = [own for source in sources if isinstance(own := circuit.sources[source], Sum)]
    cuts: dict[int, int] = {}
    for term in (term for own in sums for term in own.terms):
        cuts[term.code] = min(cuts.get(term.code, circuit.codes[term.code].bits - 1), term.shift)
    numbers = {old: new for new, old in enumerate(sorted(cuts))}
    codes = [(circuit.codes[old], 1 << cuts[old]) for old in numbers]
    return replace(
        circuit,
        bit_sensors=_renumber(circuit.bit_sensors, live),
        codes=tuple(Code(code.sensor, code.edges[stride - 1 :: stride]) for code, stride in codes),
        sums=tuple(Sum(tuple(Term(numbers[t.code], t.shift - cuts[t.code], t.weight) for t in s.terms)) for s in sums),
        guards=tuple(guard.renumbered(sources) for guard in circuit.guards),
        actions=tuple(
            replace(own, direct=own.direct and replace(own.direct, sum=sources[first + own.direct.sum] - first))
            for own in circuit.actions
        ),
    )


def _renumber(sources: np.ndarray, live: np.ndarray) -> np.ndarray:
    return np.where(sources < 0, -1, np.searchsorted(live, sources)).astype(np.int32)
