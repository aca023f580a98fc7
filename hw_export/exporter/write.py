"""Putting an export on disk: all of it or none, and never at the cost of a file that the user wrote or edited."""

import itertools
import os
import shutil
import uuid
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

from hw_export.errors import ExportError, warn
from hw_export.exporter.outdated import outdated_results
from hw_export.folder import manifest


def check_writable(folder: Path) -> None:
    """Refuse at once a folder that plainly cannot be written, since finding a plant's guards can take minutes."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if nearest == folder and not folder.is_dir():
        raise ExportError(f"{folder} is a file. Give -o a folder.")
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise ExportError(f"Cannot write {folder}: {nearest} is no folder that you may write. Choose another with -o.")


def write_folder(folder: Path, files: Mapping[str, bytes]) -> None:
    """Write ``files``, by relative name. They replace those of an earlier export, and whatever else is there stays."""
    check_writable(folder)
    exists = folder.is_dir()
    # Staging on the same file system makes every later step a rename.
    staging = (folder if exists else folder.parent) / f".export-{uuid.uuid4().hex[:8]}"
    try:
        replaced, kept, outdated = _plan(folder, files) if exists else ([], [], [])
        for name, content in files.items():
            path = staging / "new" / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
            if path.suffix == ".sh":
                path.chmod(path.stat().st_mode | 0o111)
        if exists:
            _swap(folder, staging, list(files), replaced, kept, outdated)
        else:
            (staging / "new").rename(folder)
    except OSError as error:
        raise ExportError(f"Cannot write {folder}: {error.strerror}. Choose another folder with -o.") from None
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _plan(folder: Path, files: Mapping[str, bytes]) -> tuple[list[str], list[str], list[str]]:
    """Sort what is in the way into an earlier export's untouched files, the user's, and results that go out of date."""
    earlier = _earlier_digests(folder)
    replaced, kept, changed = list[str](), list[str](), list[str]()
    for name in sorted({*files, *(earlier or ())}):
        path = folder / name
        found = manifest.digest(path.read_bytes()) if path.is_file() else None
        if found != (manifest.digest(files[name]) if name in files else None):
            changed.append(name)
        if not os.path.lexists(path):
            continue
        # The user's file is kept even if it equals the new one, as an input does: the export after this replaces that.
        ours = found and found == (earlier or {}).get(name) and not path.is_symlink()
        (replaced if ours else kept).append(name)
    outdated = outdated_results(folder, changed)
    if earlier is not None:
        return replaced, kept, outdated
    parts = {name.partition("/")[0] for name in files}
    for name in [*(name for name in kept if name in changed), *(n for n in outdated if n.partition("/")[0] in parts)]:
        raise ExportError(f"{folder} is not an earlier export, and has its own {name}. Choose another folder with -o.")
    return replaced, kept, []


def _earlier_digests(folder: Path) -> dict[str, str] | None:
    path = folder / manifest.NAME
    if not path.is_file():
        return None
    document = manifest.read_manifest(path)
    digests = manifest.digests(document)
    return digests if manifest.is_edited(document) else digests | {manifest.NAME: manifest.digest(path.read_bytes())}


def _swap(
    folder: Path, staging: Path, names: list[str], replaced: list[str], kept: list[str], outdated: list[str]
) -> None:
    """Rename file by file, so that the folder itself, and a shell in it, stays valid."""
    # The suffix keeps a copy out of the ``*.v`` and ``*.c`` that builds pick up.
    backups, aside = {name: _free_name(folder, f"{name}.edited") for name in kept}, _free_name(folder, "outdated")
    moves = [(folder / name, aside / name) for name in outdated]
    moves += [(folder / name, backup) for name, backup in backups.items()]
    moves += [(folder / name, staging / "old" / name) for name in replaced if name != manifest.NAME]
    moves += [(staging / "new" / name, folder / name) for name in names if name != manifest.NAME]
    with ExitStack() as undo:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            undo.callback(_move_back, target, source)
            source.rename(target)
        # Last and in one step: even after a kill, there is a manifest for the next export to go by.
        os.replace(staging / "new" / manifest.NAME, folder / manifest.NAME)
        undo.pop_all()
    for name in replaced:
        if name not in names:
            with suppress(OSError):
                (folder / name).parent.rmdir()
    for name, backup in backups.items():
        warn(f"Your version of {folder / name} is kept as {backup.name}.")
    if outdated:
        warn(f"What was built from the earlier design is now in {aside}: {', '.join(outdated)}. Build it again.")


def _move_back(target: Path, source: Path) -> None:
    if os.path.lexists(target) and not os.path.lexists(source):
        target.rename(source)


def _free_name(folder: Path, stem: str) -> Path:
    paths = (folder / f"{stem}-{number}" for number in itertools.count(1))
    return next(path for path in paths if not os.path.lexists(path))
