"""What the core reads behind a circuit's ports: the word of each register, and the start of each earlier value."""

from dataclasses import replace

import msgspec
import numpy as np

from hw_export.circuit import Circuit, Register
from hw_export.circuit.memory import Earlier
from hw_export.circuit.parts import finite
from hw_export.errors import ExportError
from hw_export.ports.interface import Interface, Port


def port_of(circuit: Circuit, position: int) -> int | None:
    """Return the sensor in whose port's words one of ``readings`` is held, or None if it counts on a grid."""
    if not isinstance(own := circuit.sources[position], Register):
        return position
    return own.rule.sensor if isinstance(own.rule, Earlier) else None


def reading_ports(circuit: Circuit, inputs: tuple[Port, ...]) -> list[Port]:
    """Return the sensors' ports, and then a word for each register. Those lie on no bus."""
    grids = (inputs[r.rule.sensor].grid if isinstance(r.rule, Earlier) else r.rule.word for r in circuit.registers)
    return [*inputs, *(Port.on(grid, own.name) for grid, own in zip(grids, circuit.registers, strict=True))]


def read_thresholds(circuit: Circuit) -> list[np.ndarray]:
    """For each of ``readings``, the thresholds that some pin reads and the edges of its codes that some sum sees."""
    pins = circuit.layers[0].pins
    read = np.unique(pins[pins >= 0])
    owners, thresholds = circuit.bit_sensors[read], circuit.bit_thresholds[read].astype(np.float64)
    ladders = [thresholds[owners == number] for number in range(len(circuit.readings))]
    for index, shift in {(term.code, term.shift) for total in circuit.sums for term in total.terms}:
        code, stride = circuit.codes[index], 1 << shift
        ladders[code.sensor] = np.append(ladders[code.sensor], code.edges[stride - 1 :: stride])
    return ladders


def read_edges(circuit: Circuit) -> list[np.ndarray]:
    """Return ``read_thresholds`` with the guards' too: all that the circuit asks of each of ``readings``."""
    ladders = read_thresholds(circuit)
    for bound in (bound for guard in circuit.guards for bound in guard.when if bound.source < len(ladders)):
        ladders[bound.source] = np.append(ladders[bound.source], bound.thresholds)
    return ladders


def start_value(port: Port, start: float, edges: np.ndarray) -> float | None:
    """Return the value of a word that lies on the same side of every edge as ``start``, if the port has one."""
    wanted = np.array([start], dtype=np.float32)
    near = (port.quantize(wanted) + np.array([0, -1, 1])).clip(port.lowest, port.highest)
    values = finite(port.value(port.quantize(port.value(near))))
    return next((float(value) for value in values if np.array_equal(value >= edges, wanted >= edges)), None)


def fit_starts(circuit: Circuit, interface: Interface) -> Circuit:
    """Return the circuit with each earlier value starting at a word that it reads as it reads the true start."""
    started = [own for own in circuit.registers if isinstance(own.rule, Earlier) and own.rule.start is not None]
    if not started or interface.kind != "int":
        return circuit
    registers = list(circuit.registers)
    for index, (own, edges) in enumerate(zip(registers, read_edges(circuit)[len(circuit.sensors) :], strict=True)):
        if isinstance(rule := own.rule, Earlier) and rule.start is not None:
            port = interface.inputs[rule.sensor]
            if (start := start_value(port, rule.start, edges)) is None:
                raise ExportError(
                    f"Before an episode starts, {own.name!r} is {rule.start:.9g}, and the circuit reads no word of "
                    f"{port.name!r} as it reads that: {port.describe()}. Give that sensor a word for {rule.start:.9g} "
                    "with --io, or leave out its scale there."
                )
            registers[index] = replace(own, rule=msgspec.structs.replace(rule, start=start))
    return replace(circuit, registers=tuple(registers))
