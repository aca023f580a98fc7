"""The words that a controller was made on. Its circuit's metadata holds them, so no command needs them named again."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct

from hw_export.circuit import FLOAT32_MAX, Circuit
from hw_export.errors import ExportError
from hw_export.ports.io_file import MAX_WORD_BITS, Channel

_Number = Annotated[float, Meta(ge=-FLOAT32_MAX, le=FLOAT32_MAX)]


class _Word(Struct, omit_defaults=True):
    index: Annotated[int, Meta(ge=0)]
    name: Annotated[str, Meta(pattern=r"^[^\x00-\x1f\x7f]*\Z")] | None = None
    bits: Annotated[int, Meta(ge=1, le=MAX_WORD_BITS)] | None = None
    signed: bool | None = None
    scale: _Number | None = None
    offset: _Number | None = None


class _Record(Struct):
    inputs: list[_Word]
    outputs: list[_Word]


def record_of(sensors: Sequence[Channel], actions: Sequence[Channel]) -> dict[str, Any]:
    """Return the contents of an --io file for these channels. It is empty if they say nothing."""
    sides = [
        [msgspec.convert(asdict(own) | {"index": i}, _Word) for i, own in enumerate(side) if own != Channel()]
        for side in (sensors, actions)
    ]
    return msgspec.to_builtins(_Record(*sides)) if any(sides) else {}


def with_remembered(
    circuit: Circuit, sensors: Sequence[Channel], actions: Sequence[Channel], floats: bool = False
) -> tuple[list[Channel], list[Channel]]:
    """Return the channels, with the circuit's own word for each that asks for no other.

    :param floats: Whether the sensors come as float32, and so keep only their names.
    """
    results = list(sensors), list(actions)
    try:
        record = msgspec.convert(circuit.metadata.get("io") or {"inputs": [], "outputs": []}, _Record)
        for channels, words in zip(results, (record.inputs, record.outputs), strict=True):
            for word in words:
                if word.scale == 0:
                    raise ValueError("a scale is 0")
                given = channels[word.index]
                same = given.scale is None and given.bits in (None, word.bits) and given.signed in (None, word.signed)
                if same and not (floats and channels is results[0]):
                    given = replace(given, bits=word.bits, signed=word.signed, scale=word.scale, offset=word.offset)
                place = given.place or "The words that it was distilled on"
                channels[word.index] = replace(given, place=place, name=given.name or word.name)
    except (ValueError, IndexError) as error:
        raise ExportError(f"The circuit's record of its words is damaged: {error}. Distil it again.") from None
    return results
