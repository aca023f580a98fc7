"""Writing an --io file to start from."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hw_export.circuit import Circuit
from hw_export.errors import ExportError
from hw_export.files.atomic import write_file
from hw_export.files.tables import csv_bytes
from hw_export.ports.interface import Interface
from hw_export.ports.io_file.rows import FORMAT_VERSION

_COLUMNS = ("index", "name", "bits", "signed", "scale", "offset", "note")
_YAML_HEADER = f"""\
# Sensors and actuators, for `sb3-dwc-export MODEL --io THIS_FILE`.
# A word's value, in the environment's units, is word * scale + offset. A negative scale inverts the channel.
# Leave out a channel, or its scale and offset, to have them chosen for you.
format_version: {FORMAT_VERSION}
"""


def write_template(path: Path, circuit: Circuit, interface: Interface) -> None:
    """Write ``interface`` as YAML or CSV, by the suffix. Read back unchanged, it gives the same ports."""
    if path.suffix.lower() not in (".csv", ".yml", ".yaml"):
        raise ExportError(f"Cannot tell the format of {path}. End its name in .yml or .csv.")
    if interface.kind == "bits":
        raise ExportError("--input bits has no sensor or action words to describe. Use --input int for a template.")
    if path.exists():
        raise ExportError(f"{path} exists already. Delete it, or choose another name for the template.")
    rows = list(_rows(circuit, interface))
    try:
        write_file(path, csv_bytes([["direction", *_COLUMNS], *rows]) if path.suffix.lower() == ".csv" else _yaml(rows))
    except OSError as error:
        raise ExportError(f"Cannot write {path}: {error.strerror}. Choose another place for the template.") from None


def _rows(circuit: Circuit, interface: Interface) -> Iterator[list[Any]]:
    sensor_notes = [f"mean {s.mean:.6g} and std {s.std:.3g} in training" for s in circuit.sensors]
    action_notes = [
        f"{len(a.groups)} choices" if a.discrete else f"from {a.low:.6g} to {a.high:.6g}" for a in circuit.actions
    ]
    for direction, ports, notes in (
        ("input", interface.inputs, sensor_notes),
        ("output", interface.outputs, action_notes),
    ):
        for index, (port, note) in enumerate(zip(ports, notes, strict=True)):
            numbers = [float(port.scale), float(port.offset)]
            yield [direction, index, port.name, port.bits, str(port.signed).lower(), *numbers, note]


def _yaml(rows: list[list[Any]]) -> str:
    lines = []
    for direction, index, name, *cells, note in rows:
        if index == 0:
            lines.append(f"{direction}s:")
        values = [index, json.dumps(name, ensure_ascii=False), *cells]
        fields = ", ".join(f"{column}: {value}" for column, value in zip(_COLUMNS, values, strict=False))
        lines.append(f"  - {{{fields}}}  # {note}")
    return _YAML_HEADER + "\n".join(lines) + "\n"
