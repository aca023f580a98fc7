"""Finding out, before the episodes are played, that a file can be written and is not the user's."""

import os
from pathlib import Path


def check_replaceable(path: Path, mark: str, kind: str) -> None:
    """:param mark: What each file of this ``kind`` holds near its start or its end."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Give the name of a file.")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise ValueError(f"Cannot write into {folder}. Choose another place for the {kind}.")
    if not path.exists():
        return
    if path.is_file():
        with open(path, "rb") as file:
            start = file.read(2048)
            file.seek(max(0, path.stat().st_size - 65536))
            if not start or mark.encode() in start + file.read():
                return
    raise ValueError(f"{path} exists and is not a {kind}. Remove it or choose another name.")
