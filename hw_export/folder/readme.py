"""The README of an export folder, for an engineer who has the folder and not this package."""

import re
from collections.abc import Mapping
from typing import Any

from hw_export.circuit import Circuit
from hw_export.files.templating import render
from hw_export.ports import Interface, Port
from hw_export.ports.layout import describe_ranges


def readme_text(
    circuit: Circuit, interface: Interface, design: Mapping[str, Any], files: list[str], cautions: list[str]
) -> str:
    inputs = _thermometers(circuit) if interface.kind == "bits" else list(map(_row, interface.inputs))
    return render(
        "hw_export.folder",
        "README.md.j2",
        **design,
        kind=interface.kind,
        source=_literal(str(circuit.metadata.get("source", ""))),
        size=describe_size(circuit),
        obs_bits=sum(port.bits for port in interface.inputs),
        action_bits=sum(port.bits for port in interface.outputs),
        inputs=inputs,
        outputs=list(map(_row, interface.outputs)),
        ranges=describe_ranges(interface.inputs),
        discrete=any(action.discrete for action in circuit.actions),
        has_vivado=any(name.startswith("vivado/") for name in files),
        cautions=list(map(_literal, cautions)),
    )


def describe_size(circuit: Circuit) -> str:
    widths = " + ".join(f"{len(layer.tables):,}" for layer in circuit.layers) or "0"
    counts = (len(circuit.sensors), "sensor"), (len(circuit.bit_sensors), "threshold"), (len(circuit.actions), "action")
    sensors, thresholds, actions = (f"{count:,} {noun}{'s' * (count != 1)}" for count, noun in counts)
    return f"{sensors}, {thresholds}, {widths} LUTs, {actions}"


def _row(port: Port) -> dict[str, Any]:
    first, last = (word * port.scale + port.offset for word in (port.lowest, port.highest))
    return {
        "name": _literal(port.name),
        "bits": f"[{port.lsb + port.bits - 1}:{port.lsb}]",
        "type": "signed" if port.signed else "unsigned",
        "scale": f"{port.scale:.9g}",
        "offset": f"{port.offset:.9g}",
        "span": f"{first:.7g} to {last:.7g}",
    }


def _thermometers(circuit: Circuit) -> list[dict[str, Any]]:
    """One row for each run of bits on one sensor: a row a bit would run to tens of thousands."""
    sensors = circuit.bit_sensors.tolist()
    starts = [i for i, sensor in enumerate(sensors) if i == 0 or sensor != sensors[i - 1]]
    return [
        {"name": _literal(circuit.sensors[sensors[start]].name), "bits": f"[{end - 1}:{start}]"}
        for start, end in zip(starts, [*starts[1:], len(sensors)], strict=False)
    ]


def _literal(text: str) -> str:
    """Keep a user's words from being read as Markdown or HTML."""
    return re.sub(r"[\\`*\[\]<>|&]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", re.sub(r"[\x00-\x1f\x7f]", " ", text))
