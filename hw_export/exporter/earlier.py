"""What an earlier export knew that its circuit.json does not, so that its folder can be made again."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path

from hw_export.circuit import Circuit
from hw_export.circuit.json_file import circuit_text
from hw_export.errors import ExportError
from hw_export.folder import manifest
from hw_export.ports import InputKind, Interface
from hw_export.ports.vectors import Vectors
from hw_export.sources.models.load import Source, circuit_file
from hw_export.verilog.testbench import read_vectors


@dataclass(frozen=True)
class Earlier:
    """:param vectors: With their rollout states and the policy's answers. None if the file is gone or edited."""

    interface: Interface
    vectors: Vectors | None
    reference: str
    warnings: list[str]


def earlier_export(model: Source, io: str | PathLike[str] | None, circuit: Circuit, kind: InputKind) -> Earlier | None:
    """Return what ``io`` records, if ``model`` is an export's circuit.json and ``io`` is the manifest beside it."""
    file = circuit_file(model) if isinstance(model, str | PathLike) else None
    if io is None or file is None or file.resolve().with_name(manifest.NAME) != Path(io).resolve():
        return None
    try:
        document = manifest.read_manifest(Path(io))
    except ExportError:
        return None  # it may still be a valid --io file
    if manifest.is_edited(document) or document["input_kind"] != kind:
        return None
    if document["files"].get("circuit.json") != manifest.digest(circuit_text(circuit).encode()):
        return None
    interface, names = manifest.read_interface(io), ["sim/vectors.hex"] + ["sim/guarded.hex"] * bool(circuit.guards)
    texts = {name: path.read_bytes() if (path := Path(io).parent / name).is_file() else b"" for name in names}
    intact = all(manifest.digest(text) == document["files"].get(name) for name, text in texts.items())
    vectors = read_vectors(interface, *texts.values()) if intact else None
    return Earlier(interface, vectors, document["reference"], document.get("input_warnings", []))
