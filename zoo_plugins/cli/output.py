"""Saving the model that a command has taken minutes to make."""

import itertools
import os
from pathlib import Path
from typing import Any

from hw_export.files.atomic import atomic_file


def zip_path(output: Path) -> Path:
    return output if output.suffix.lower() == ".zip" else Path(f"{output}.zip")


def check_output(output: Path, force: bool) -> None:
    """Find out now, not after the minutes are spent."""
    if output.is_dir():
        raise ValueError(f"{output} is a folder: choose another name with -o.")
    if os.path.lexists(output) and not force:
        raise ValueError(f"{output} exists: choose another name with -o, or add --force.")
    folder = next(parent for parent in output.resolve().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise ValueError(f"Cannot write into {folder}: choose another place with -o.")


def save_model(model: Any, output: Path, force: bool) -> Path:
    """Return where it went, since another file may have taken the name meanwhile."""
    if not force:
        names = itertools.chain([output], (output.with_stem(f"{output.stem}-{n}") for n in itertools.count(2)))
        output = next(name for name in names if not os.path.lexists(name))
    with atomic_file(output) as temporary:
        model.save(temporary)
    return output
