"""Reading circuit.json, and naming what is wrong with a damaged one."""

import json
from pathlib import Path
from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec import Meta, Struct

from hw_export.circuit.guards import Bound, Guard, Limit, Rate
from hw_export.circuit.ir import Circuit
from hw_export.circuit.json_text import FORMAT, FORMAT_VERSION, MAX_BYTES, SOURCE_KEYS, checksum, even_edges
from hw_export.circuit.memory import Driven
from hw_export.circuit.parts import Action, Code, Group, Layer, Register, Sensor, Sum, Term, source_numbers
from hw_export.circuit.validate import MAX_CODE_BITS, TooLarge, check_size, validate
from hw_export.errors import ExportError
from hw_export.files.text import read_text

_Index = Annotated[int, Meta(ge=-1, lt=2**31)]
_Shape = Annotated[tuple[Annotated[int, Meta(ge=1)], ...], Meta(max_length=31)]


class _Part(Struct):
    key: str | None
    shape: _Shape


class _OnSource(Struct, kw_only=True):
    sensor: int = -1
    register: int = -1
    sum: int = -1


class _Run(_OnSource):
    thresholds: list[float]


class _Bound(_OnSource):
    low: float
    high: float


class _Limit(Struct, forbid_unknown_fields=True):
    action: int
    low: float = -np.inf
    high: float = np.inf
    choices: tuple[int, ...] = ()


class _Rate(Struct, forbid_unknown_fields=True):
    action: int
    low: float
    high: float
    yields: bool


class _Guard(Struct):
    name: str
    when: list[_Bound]
    then: list[_Limit]
    rates: list[_Rate] = []


class _Code(Struct):
    sensor: int
    edges: list[float] = []
    bits: Annotated[int, Meta(ge=1, le=MAX_CODE_BITS)] = 0
    first: float = np.nan
    step: float = np.nan


class _Sum(Struct):
    terms: list[tuple[int, int, int]]


class _Layer(Struct):
    lut_inputs: Annotated[int, Meta(ge=0, le=64)]
    pins: list[_Index]
    tables: list[Annotated[str, Meta(pattern=r"\A[0-9a-fA-F]{1,16}\Z")]]


class _Group(Struct):
    bits: list[_Index]
    offset: _Index
    table: list[float]


class _File(Struct):
    metadata: dict[str, Any]
    observation: list[_Part]
    action_shape: _Shape
    action_dtype: str
    sensors: tuple[Sensor, ...]
    registers: tuple[Register, ...]
    codes: list[_Code]
    sums: list[_Sum]
    thermometer: list[_Run]
    layers: list[_Layer]
    groups: list[_Group]
    actions: tuple[Action, ...]
    guards: list[_Guard]


def read_circuit(path: Path) -> Circuit:
    """Read and validate a circuit.json."""
    return parse_circuit(read_text(path, MAX_BYTES), path)


def parse_circuit(text: str, name: object) -> Circuit:
    """Validate the text of a circuit.json. ``name`` starts the messages."""
    document = _upgraded(_document(text, name))
    try:
        # Without strictness, "inf" is a number, and so is the 1.0 that some tools write for 1.
        with np.errstate(over="ignore"):
            circuit = _circuit(msgspec.convert(document, _File, strict=False))
        validate(circuit)
        if "checksum" in document and document["checksum"] != checksum(circuit):
            raise ExportError('its content does not match "checksum" (delete that field if you edited it on purpose)')
    except TooLarge as error:
        raise TooLarge(f"{name}: {error}") from None
    except (ExportError, OverflowError, msgspec.ValidationError) as error:
        raise ExportError(f"{name} is damaged: {error}. Export it again from the model.") from None
    return circuit


def _document(text: str, name: object) -> dict[str, Any]:
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise ExportError(
            f"{name} is damaged or cut short: line {error.lineno}, column {error.colno} is not JSON ({error.msg}). "
            "Export it again from the model."
        ) from None
    except (RecursionError, ValueError):
        raise ExportError(f"{name} is damaged: it nests too deeply or holds an endless number.") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ExportError(
            f'{name} is not a circuit: it lacks "format": "{FORMAT}". Give the circuit.json of an export.'
        )
    if (version := document.get("format_version")) not in range(1, FORMAT_VERSION + 1):
        raise ExportError(
            f"{name} has the format_version {version!r:.20}, and this release reads 1 to {FORMAT_VERSION}. "
            "Upgrade sb3-dwc if the file is newer, or export it again from the model."
        )
    return document


def _upgraded(document: dict[str, Any]) -> dict[str, Any]:
    """Give a file of an earlier version the fields that came later."""
    added = {"codes": 2, "sums": 2, "guards": 3, "registers": 4}
    return {field: [] for field, since in added.items() if document["format_version"] < since} | document


def _circuit(file: _File) -> Circuit:
    # These take long to build, or grow as they are built, so their sizes come first.
    check_size("layers", len(file.layers))
    check_size("LUTs", sum(len(layer.tables) for layer in file.layers))
    check_size("groups", len(file.groups))
    check_size("code edges", sum(len(code.edges) or max((1 << code.bits) - 1, 1) for code in file.codes))
    numbers = source_numbers(len(file.sensors), len(file.sums), len(file.registers))

    def source(entry: _OnSource) -> int:
        """Return -1, which validation refuses, for one that does not exist."""
        places = ((numbers[kind], getattr(entry, key)) for kind, key in SOURCE_KEYS.items())
        return next((own[place] for own, place in places if 0 <= place < len(own)), -1)

    def rate(entry: _Rate) -> Rate:
        for number, own in zip(numbers[Register], file.registers, strict=True):
            if isinstance(own.rule, Driven) and own.rule.action == entry.action:
                return Rate(entry.action, entry.low, entry.high, number, own.rule.grid, entry.yields)
        raise ExportError("a guard limits the change of an action that no register holds as it was driven")

    def guard(entry: _Guard) -> Guard:
        when = tuple(Bound(source(bound), bound.low, bound.high) for bound in entry.when)
        then = tuple(Limit(own.action, own.low, own.high, own.choices) for own in entry.then)
        return Guard(entry.name, when, then, tuple(map(rate, entry.rates)))

    counts = [len(run.thresholds) for run in file.thermometer]
    return Circuit(
        sensors=file.sensors,
        registers=file.registers,
        bit_sensors=np.array(list(map(source, file.thermometer)), np.int32).repeat(counts),
        bit_thresholds=np.array([threshold for run in file.thermometer for threshold in run.thresholds], np.float32),
        layers=tuple(map(_layer, file.layers)),
        groups=tuple(Group(np.array(own.bits, np.int32), np.array(own.table), own.offset) for own in file.groups),
        actions=file.actions,
        observation_shapes=tuple((part.key, part.shape) for part in file.observation),
        action_shape=file.action_shape,
        action_dtype=file.action_dtype,
        metadata=file.metadata,
        codes=tuple(
            Code(own.sensor, np.array(own.edges or even_edges(own.bits, own.first, own.step), np.float32))
            for own in file.codes
        ),
        sums=tuple(Sum(tuple(Term(*term) for term in own.terms)) for own in file.sums),
        guards=tuple(map(guard, file.guards)),
    )


def _layer(entry: _Layer) -> Layer:
    shape = len(entry.tables), entry.lut_inputs
    if len(entry.pins) != shape[0] * shape[1]:
        raise ExportError(f"a layer has {len(entry.pins)} pins for {shape[0]} LUTs of {shape[1]} inputs")
    return Layer(np.array(entry.pins, np.int32).reshape(shape), np.array([int(t, 16) for t in entry.tables], np.uint64))
