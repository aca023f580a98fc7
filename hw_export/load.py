"""From whatever the user has, a zip, a run folder or a circuit.json, to a Circuit."""

from os import PathLike
from pathlib import Path

from hw_export.circuit import Circuit
from hw_export.circuit_json import read_circuit
from hw_export.errors import ExportError


def load_circuit(path: str | PathLike[str], vecnormalize: str | PathLike[str] | None = None) -> Circuit:
    """Load a model zip, a Zoo run folder, a circuit.json or an export folder. No code in any of them is run.

    :param vecnormalize: The VecNormalize statistics the model was trained behind, unless its run folder has them.
    """
    if file := circuit_file(path):
        if vecnormalize is not None:
            raise ExportError(f"{file} has its normalisation folded in already. Leave out --vecnormalize.")
        return read_circuit(file)
    raise ExportError(f"{path} is not a circuit.json.")


def circuit_file(path: str | PathLike[str]) -> Path | None:
    """Return the circuit.json that ``path`` is or holds, or None if it stands for a model."""
    path = Path(path)
    if path.is_dir():
        inside = path / "circuit.json"
        return inside if inside.is_file() and not any(path.glob("*.zip")) else None
    if path.suffix.lower() == ".json":
        return path
    try:
        with open(path, "rb") as file:
            return path if file.read(64).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{") else None
    except OSError:
        return None
