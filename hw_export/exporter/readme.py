"""The README of an export folder, for an engineer who has the folder and not this package."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from hw_export.axi import stream_bits
from hw_export.axi.registers import register_map, status_bits
from hw_export.circuit import Circuit, Register, Sum
from hw_export.circuit.wording import describe_rule
from hw_export.exporter.claim import Claim
from hw_export.exporter.origin import describe_origin
from hw_export.files.tables import markdown_text
from hw_export.files.templating import render
from hw_export.fpga.parts import vivado_part
from hw_export.ports import Interface, Port, bus_bits, lower
from hw_export.ports.layout import describe_ranges
from hw_export.ports.names import channels_of
from hw_export.rules.guard.wording import describe_guard


def readme_text(
    circuit: Circuit, interface: Interface, design: Mapping[str, Any], cautions: list[str], claim: Claim | None = None
) -> str:
    """:param design: The manifest's entries."""
    inputs = _thermometers(circuit) if interface.kind == "bits" else list(map(_row, interface.inputs))
    return render(
        __package__,
        "README.md.j2",
        **design,
        kind=interface.kind,
        source=markdown_text(str(circuit.metadata.get("source", ""))),
        size=describe_size(circuit),
        obs_bits=bus_bits(interface.inputs),
        action_bits=bus_bits(interface.outputs),
        origin=describe_origin(circuit, markdown_text),
        stream=stream_bits(interface),
        register_map=register_map(circuit, interface).values(),
        memory=_memory_rows(circuit, interface),
        status_bits=status_bits(circuit),
        stateful=bool(circuit.registers),
        inputs=inputs,
        action_names=list(map(markdown_text, channels_of(circuit, interface)[1].names)),
        outputs=list(map(_row, interface.outputs)),
        overridden=list(map(markdown_text, design["options"].get("safe_overrides", ()))),
        guard_rows=_guard_rows(circuit, interface),
        claim=claim and claim.for_readme(),
        has_rates=bool(circuit.rates),
        sum_rows=_sum_rows(circuit, interface),
        ranges=describe_ranges(interface.inputs),
        discrete=any(action.discrete for action in circuit.actions),
        has_vivado=bool(vivado_part(design["part"])),
        cautions=list(map(markdown_text, cautions)),
    )


def describe_size(circuit: Circuit) -> str:
    widths = " + ".join(f"{len(layer.tables):,}" for layer in circuit.layers) or "0"
    registers, paths = len(held_registers(circuit)), sum(bool(action.direct) for action in circuit.actions)
    parts = [_count(len(circuit.sensors), "sensor"), registers and _count(registers, "register")]
    luts = "1 LUT" if widths == "1" else f"{widths} LUTs"
    parts += [_count(len(circuit.bit_sensors), "threshold"), luts, paths and _count(paths, "direct path")]
    return ", ".join(str(part) for part in (*parts, _count(len(circuit.actions), "action")) if part)


def held_registers(circuit: Circuit) -> list[Register]:
    """Return those that something reads, since the others are not built."""
    read = circuit.read_positions
    return [own for number, own in enumerate(circuit.registers, len(circuit.sensors)) if number in read]


def _count(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _memory_rows(circuit: Circuit, interface: Interface) -> list[list[str]]:
    names = [port.name for port in interface.inputs], [port.name for port in interface.outputs]
    return [list(map(markdown_text, (own.name, describe_rule(own.rule, *names)))) for own in held_registers(circuit)]


def _guard_rows(circuit: Circuit, interface: Interface) -> list[list[str]]:
    names = [port.name for port in interface.inputs], [port.name for port in interface.outputs]
    fitted = lower(circuit, interface).circuit
    return [list(map(markdown_text, (own.name, *describe_guard(fitted, own, *names)))) for own in fitted.guards]


def _sum_rows(circuit: Circuit, interface: Interface) -> list[list[str]]:
    """Each sum that a guard reads, as the straight line that it follows until a word saturates."""
    names, rows = dict(enumerate(circuit.source_names)) | dict(enumerate(port.name for port in interface.inputs)), []
    for number in sorted({number for guard in circuit.guards for number in guard.sources}):
        if isinstance(own := circuit.sources[number], Sum):
            weights, constant = defaultdict[int, float](float), 0.0
            for term in own.terms:
                code = circuit.codes[term.code]
                first, step = code.grid(circuit.readings[code.sensor]) or (0.0, math.inf)
                weights[code.sensor] += (weight := term.weight / step / 2**term.shift)
                constant -= weight * first + term.weight / 2
            line = " ".join(f"{weight:+.4g} * {names[sensor]}" for sensor, weight in weights.items())
            rows.append([markdown_text(names[number]), markdown_text(f"{constant:.5g} {line}")])
    return rows


def _row(port: Port) -> dict[str, Any]:
    first, last = (word * port.scale + port.offset for word in (port.lowest, port.highest))
    return {
        "name": markdown_text(port.title),
        "bits": f"[{port.lsb + port.bits - 1}:{port.lsb}]",
        "type": "signed" if port.signed else "unsigned",
        "scale": f"{port.scale:.9g}",
        "offset": f"{port.offset:.9g}",
        "span": f"{first:.7g} to {last:.7g}",
    }


def _thermometers(circuit: Circuit) -> list[dict[str, Any]]:
    """One row for each run of bits on one sensor: a row a bit would run to tens of thousands."""
    sensors, names = circuit.bit_sensors.tolist(), circuit.source_names
    starts = [i for i, sensor in enumerate(sensors) if i == 0 or sensor != sensors[i - 1]]
    return [
        {"name": markdown_text(names[sensors[start]]), "bits": f"[{end - 1}:{start}]"}
        for start, end in zip(starts, [*starts[1:], len(sensors)], strict=False)
    ]
