"""From whatever the user has, a model, a zip, a run folder or a circuit.json, to a Circuit."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from hw_export.circuit import Circuit
from hw_export.circuit.json_file import read_circuit
from hw_export.circuit.validate import validate
from hw_export.errors import ExportError
from hw_export.sources.models.run_folder import Run, find_run
from hw_export.sources.models.saved_zip import SavedZip

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm

    from hw_export.sources.models.saved_model import SavedModel

Source: TypeAlias = "str | PathLike[str] | BaseAlgorithm | Circuit"


def load_circuit(path: Source, vecnormalize: str | PathLike[str] | None = None) -> Circuit:
    """Load a model zip, a Zoo run folder, a circuit.json or an export folder, running no code that they hold.

    :param path: It may also be a model in memory, whose VecNormalize is then found through its environment.
    :param vecnormalize: The VecNormalize statistics the model was trained behind, unless its run folder has them.
    """
    return load_source(path, vecnormalize)[0]


def load_source(source: Source, vecnormalize: str | PathLike[str] | None = None) -> "tuple[Circuit, SavedModel | None]":
    """Return the circuit, and the model that it was taken from if ``source`` is one."""
    if not isinstance(source, str | PathLike | Circuit):
        return _load_live(source, vecnormalize)
    if isinstance(source, Circuit):
        validate(circuit := source)
    elif file := circuit_file(source):
        circuit = read_circuit(file)
    else:
        return load_model(find_run(source, vecnormalize))
    if vecnormalize is not None:
        raise ExportError("A circuit has its normalisation folded in already. Leave out --vecnormalize.")
    return circuit, None


def load_model(run: Run) -> "tuple[Circuit, SavedModel]":
    saved = SavedZip(run.model)
    # These import torch, which takes seconds and which a circuit.json does without.
    from hw_export.sources.models.extract import extract_circuit
    from hw_export.sources.models.saved_model import open_model

    model = open_model(run, saved)
    return extract_circuit(model), model


def circuit_file(path: str | PathLike[str]) -> Path | None:
    """Return the circuit.json that ``path`` is or holds, or None if it stands for a model.

    An export stands for its circuit, whatever zip is kept in it, and even if it has lost one of its parts.
    """
    path = Path(path)
    if path.is_dir():
        inside = path / "circuit.json"
        is_export = sum(part.exists() for part in (inside, path / "manifest.json", path / "rtl")) >= 2
        return inside if is_export or (inside.is_file() and not any(path.glob("*.zip"))) else None
    if path.suffix.lower() == ".json":
        return path
    try:
        with open(path, "rb") as file:
            return path if file.read(64).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{") else None
    except OSError:
        return None


def _load_live(model: "BaseAlgorithm", vecnormalize: str | PathLike[str] | None) -> "tuple[Circuit, SavedModel | None]":
    from hw_export.sources.models.live import saved_run
    from sb3_dwc.controller import find_controller

    if find_controller(model) is None or not hasattr(model, "policy"):
        raise ExportError(f'This {type(model).__name__} is not a DWC model. Give a path, or a model with "DWCPolicy".')
    with saved_run(model, vecnormalize) as run:
        return load_model(run)
