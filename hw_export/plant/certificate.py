"""A certificate: a set that the plant never leaves, stored with the plant and the design that it was found for.

Nothing in one is believed. ``gap_in`` works the whole proof out again from the set alone.
"""

import base64
import hashlib
import json
import math
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hw_export.circuit import Circuit
from hw_export.circuit.json_text import circuit_text
from hw_export.errors import ExportError
from hw_export.files.text import read_text
from hw_export.plant.cells import MAX_CELLS, Cells, verify_cells
from hw_export.plant.loop import Loop
from hw_export.plant.model import Plant
from hw_export.plant.polytope import Polytope
from hw_export.plant.verifier import OUT_OF_TIME, Gap, verify_polytope
from hw_export.ports import Interface
from hw_export.rules.sat.solver import OutOfTime

FORMAT, FORMAT_VERSION = "sb3-dwc-certificate", 1
_MAX_BYTES = 64 << 20

Invariant = Polytope | Cells


class Certificate(NamedTuple):
    """:param plant: The ``text`` of the plant, and ``design`` the digest of the circuit and its words."""

    plant: Any
    design: Any
    invariant: Invariant


def gap_in(loop: Loop, invariant: Invariant) -> Gap | None:
    """Return why the set proves nothing, or None if it proves that the plant keeps its limits for all time."""
    try:
        return verify_cells(loop, invariant) if isinstance(invariant, Cells) else verify_polytope(loop, invariant)
    except OutOfTime:
        return OUT_OF_TIME


def design_digest(circuit: Circuit, interface: Interface | None) -> str:
    ports = [] if interface is None else [interface.kind, *(own.grid for own in interface.inputs + interface.outputs)]
    words = [
        own if isinstance(own, str) else (own.bits, own.signed, 1.0 * own.scale, 1.0 * own.offset) for own in ports
    ]
    return hashlib.sha256(f"{circuit_text(replace(circuit, metadata={}))}{words}".encode()).hexdigest()[:16]


def certificate_text(plant: Plant, circuit: Circuit, interface: Interface | None, invariant: Invariant) -> str:
    document = {"format": FORMAT, "format_version": FORMAT_VERSION, "design": design_digest(circuit, interface)}
    document |= {"plant": plant.text, "states": plant.states, "invariant": invariant_data(invariant)}
    return "{\n" + ",\n".join(f'  "{key}": {json.dumps(value)}' for key, value in document.items()) + "\n}\n"


def read_certificate(path: Path) -> Certificate:
    try:
        document = json.loads(read_text(path, _MAX_BYTES))
    except (ValueError, RecursionError) as error:
        if isinstance(error, ExportError):
            raise
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ExportError(f"{path} is damaged or is no certificate. Let `sb3-dwc check` write one under another name.")
    if document.get("format_version") != FORMAT_VERSION:
        raise ExportError(f"{path} has a format version that this release does not read. Upgrade sb3-dwc.")
    return Certificate(document.get("plant"), document.get("design"), invariant_of(document.get("invariant"), path))


def invariant_data(invariant: Invariant) -> dict[str, Any]:
    """Return plain JSON values. An infinite end is the text "inf" or "-inf"."""
    if isinstance(invariant, Polytope):
        return {"kind": "polytope"} | {name: _listed(np.asarray(own)) for name, own in invariant._asdict().items()}
    inside = base64.b64encode(zlib.compress(np.packbits(invariant.inside).tobytes())).decode()
    return {"kind": "cells"} | invariant._asdict() | {"edges": list(map(_listed, invariant.edges)), "inside": inside}


def invariant_of(data: Any, place: object = "The circuit") -> Invariant:
    try:
        if data["kind"] == "polytope":
            low, high, rows, limits = (np.array(data[name], dtype=np.float64) for name in Polytope._fields)
            return Polytope(low, high, rows.reshape(len(limits), len(low)), limits)
        edges = tuple(np.array(own, dtype=np.float64).ravel() for own in data["edges"])
        shape = [len(own) - 1 for own in edges]
        if data["kind"] == "cells" and min(shape) > 0 and (size := math.prod(shape)) <= MAX_CELLS:
            packed = zlib.decompressobj().decompress(base64.b64decode(data["inside"]), size // 8 + 1)
            inside = np.unpackbits(np.frombuffer(packed, np.uint8))[:size].reshape(shape).view(bool)
            steps, halvings, parts = (int(data[name]) for name in ("steps", "halvings", "parts"))
            return Cells(edges, inside, steps, tuple(map(int, data["followed"])), halvings, parts)
    except (LookupError, TypeError, ValueError, OverflowError, zlib.error):
        pass
    raise ExportError(f"{place} holds a damaged set of states. Prove the limits again.")


def outside_the_claim(
    plant: Plant, circuit: Circuit, interface: Interface | None, safe_action: object = None
) -> list[str]:
    """Say in whole sentences what a proof covers beside the equations, and what it does not."""
    found = ["The proof is as true as the equations are, with one action for each of their steps."]
    if interface and interface.kind == "int":
        found.append("The words are part of it: sensors round and saturate, and actions round, as in the hardware.")
    elif interface and interface.kind == "float32":
        found.append("The actions' words are part of it. Sensors are taken as float32, which never saturates.")
    else:
        found.append("Words are outside it: sensors and actions are float32 here. Check the export folder for those.")
    if circuit.registers:
        found.append("The memory must be cleared at the start, and never later.")
    if safe_action is not None:
        found.append("The shell's safe action is outside it, so it ends with a reset or when the watchdog fires.")
    return found


def _listed(values: np.ndarray) -> Any:
    if values.ndim:
        return list(map(_listed, values))
    return float(values) if np.isfinite(values) else str(float(values))
