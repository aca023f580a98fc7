"""An export folder, opened to run what it holds."""

import re
import shlex
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from hw_export.circuit import Circuit
from hw_export.errors import ExportError
from hw_export.folder import manifest
from hw_export.ports import Interface
from hw_export.sources.models.load import circuit_file, load_circuit

_MAX_SOURCE_BYTES = 256 << 20
# What ends up in a chip or drives one. Testbenches, scripts and pins are the user's to change.
_DESIGN = re.compile(r"(rtl|c|driver|board)/\w[\w.-]*\.(v|c|h|py)", re.ASCII)


@dataclass(frozen=True, eq=False)
class Exported:
    """
    :param document: The manifest.
    :param interval: The least number of cycles from one observation to the next.
    """

    path: Path
    circuit: Circuit
    interface: Interface
    document: dict[str, Any]
    top: str
    latency: int
    interval: int = 1

    @classmethod
    def open(cls, folder: str | PathLike[str]) -> "Exported":
        path = Path(folder)
        if not (path / manifest.NAME).is_file():
            raise ExportError(f"{path} is not an export folder: it has no {manifest.NAME}. Run sb3-dwc-export first.")
        document, interface = manifest.read_manifest(path / manifest.NAME), manifest.read_interface(path)
        circuit, top, latency = load_circuit(path / "circuit.json"), document.get("top"), document.get("latency")
        ports = interface.inputs + interface.outputs
        sound = all(0 < port.bits <= 32 and 0 <= port.lsb <= 32 * len(ports) for port in ports)
        sound &= isinstance(interval := document.get("interval", 1), int) and 0 < interval < 1 << 16
        if not (sound and is_name(top) and isinstance(latency, int) and 0 <= latency < 1 << 16):
            raise ExportError(f"{path / manifest.NAME} is damaged. Export the model again.")
        bare, whole = (len(circuit.bit_sensors), len(circuit.groups)), (len(circuit.sensors), len(circuit.actions))
        if (len(interface.inputs), len(interface.outputs)) != (bare if interface.kind == "bits" else whole):
            raise ExportError(f"{path / manifest.NAME} belongs to another circuit. Export the model again.")
        return cls(path, circuit, interface, document, str(top), latency, interval)

    @classmethod
    def find(cls, source: object) -> "Exported | None":
        """Open what the user gave a command if it is an export folder, or return None if it is anything else."""
        if not (isinstance(source, str | PathLike) and circuit_file(source)):
            return None
        return cls.open(source) if Path(source, manifest.NAME).is_file() or Path(source, "rtl").is_dir() else None

    def intact(self) -> "Exported":
        """Return the export, or refuse it if its circuit, Verilog, C or drivers are not what its manifest lists.

        A subfolder may be gone as a whole, and the user may have added files.
        """
        listed = [name for name in manifest.digests(self.document) if _DESIGN.fullmatch(name)]
        expected = {name: b"" for name in listed if (self.path / name).parent.is_dir()}
        if changed := self.edited(expected | self.read(*listed)):
            folder = shlex.quote(str(self.path))
            raise ExportError(
                f"{self.path} is no longer one design: {', '.join(changed[:5])}{', ...' * (len(changed) > 5)} changed "
                f"after the export. To make it whole again, run `sb3-dwc-export {folder} -o {folder}`, which "
                "keeps your versions beside the new files."
            )
        return self

    def read(self, *patterns: str) -> dict[str, bytes]:
        """Return the files that match, as they are now, by their names in the folder."""
        paths = [path for pattern in patterns for path in self.path.glob(pattern) if path.is_file()]
        paths = [path for path in paths if not path.name.startswith(".")]  # such as macOS's ._dwc_top.v
        if sum(path.stat().st_size for path in paths) > _MAX_SOURCE_BYTES:
            raise ExportError(f"The sources in {self.path} take over {_MAX_SOURCE_BYTES >> 20} MB. Export it again.")
        return {path.relative_to(self.path).as_posix(): path.read_bytes() for path in paths}

    def edited(self, files: dict[str, bytes]) -> list[str]:
        """Name those of ``files``, the circuit and the manifest that are not as the export wrote them."""
        written, files = manifest.digests(self.document), files | self.read("circuit.json")
        names = sorted(name for name, content in files.items() if manifest.digest(content) != written.get(name))
        return names + [manifest.NAME] * manifest.is_edited(self.document)


def is_name(value: object) -> bool:
    """Whether it can name a module or a C function."""
    return isinstance(value, str) and bool(re.fullmatch(r"[A-Za-z]\w*", value, re.ASCII))
