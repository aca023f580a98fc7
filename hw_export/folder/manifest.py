"""manifest.json: what a program needs to drive the design, and which files the export wrote."""

import hashlib
import json
from collections.abc import Mapping
from os import PathLike
from pathlib import Path, PurePosixPath
from typing import Any, get_args

from hw_export.errors import ExportError
from hw_export.files.text import read_text
from hw_export.ports import InputKind, Interface, Port

NAME = "manifest.json"
FORMAT = "sb3-dwc-export"
# Only a design with registers gets version 2: a program that knows version 1 would take it for stateless.
FORMAT_VERSIONS = (1, 2)
# The entries of the back ends that an export may go without.
ABSENT: dict[str, Any] = dict.fromkeys(("axi", "axi_lite", "shell", "board"))
_MAX_BYTES = 64 << 20


def manifest_text(design: Mapping[str, Any], interface: Interface, files: Mapping[str, bytes]) -> str:
    """:param design: The top module's name, the latency and the options."""
    document = {
        "format": FORMAT,
        "format_version": 2 if "registers" in design else 1,
        **design,
        **{key: None for key in ABSENT if key not in design},
        "input_kind": interface.kind,
        "inputs": list(map(_port_fields, interface.inputs)),
        "outputs": list(map(_port_fields, interface.outputs)),
        "files": {name: digest(content) for name, content in sorted(files.items())},
    }
    document["checksum"] = _checksum(document)
    return "{\n" + ",\n".join(f'  "{key}": {_spell(value)}' for key, value in document.items()) + "\n}\n"


def read_manifest(path: Path) -> dict[str, Any]:
    try:
        document = json.loads(read_text(path, _MAX_BYTES))
    except (json.JSONDecodeError, RecursionError):
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ExportError(f"{path} is damaged or is not the manifest of an export. Export the model to a new folder.")
    if document.get("format_version") not in FORMAT_VERSIONS:
        raise ExportError(f"{path} has a format version that this release does not read. Upgrade sb3-dwc.")
    return document


def read_interface(path: str | PathLike[str]) -> Interface:
    """Return the ports of an export, given its folder or its manifest.json."""
    path = Path(path) / NAME if Path(path).is_dir() else Path(path)
    document = read_manifest(path)
    try:
        inputs, outputs = (tuple(map(_port, document[side])) for side in ("inputs", "outputs"))
        if document["input_kind"] in get_args(InputKind):
            return Interface(document["input_kind"], inputs, outputs)
    except (LookupError, TypeError, ValueError):
        pass
    raise ExportError(f"{path} is damaged: its ports cannot be read. Export the model again.")


def digests(document: Mapping[str, Any]) -> dict[str, str]:
    """Return the digest of each file that the export wrote, by its name. No name leads out of the folder."""
    listed = document["files"] if isinstance(document.get("files"), dict) else {}
    return {name: str(value) for name, value in listed.items() if _is_inside(name)}


def is_edited(document: Mapping[str, Any]) -> bool:
    return document.get("checksum") != _checksum(document)


def digest(content: bytes) -> str:
    """Line endings do not count, since git changes them on Windows."""
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()[:16]


def _is_inside(name: str) -> bool:
    path = PurePosixPath(name)
    return bool(path.parts) and not path.is_absolute() and ".." not in path.parts and not set(name) & set("\\:\0")


def _checksum(document: Mapping[str, Any]) -> str:
    return digest(json.dumps({key: value for key, value in document.items() if key != "checksum"}).encode())


def _port_fields(port: Port) -> dict[str, Any]:
    fields = {"name": port.name, "lsb": port.lsb, "bits": port.bits, "signed": port.signed}
    return {**fields, "scale": port.scale, "offset": port.offset} | ({"origin": port.origin} if port.origin else {})


def _port(fields: Mapping[str, Any]) -> Port:
    layout = str(fields["name"]), int(fields["lsb"]), int(fields["bits"]), bool(fields["signed"])
    return Port(*layout, float(fields["scale"]), float(fields["offset"]), str(fields.get("origin", "")))


def _spell(value: Any) -> str:
    """One port or file a line, so that two exports can be compared with diff."""
    if isinstance(value, list) and value:
        return "[\n" + ",\n".join(f"    {json.dumps(item)}" for item in value) + "\n  ]"
    return json.dumps(value, indent=2).replace("\n", "\n  ")
