"""Verify a certificate without any search: ``python -m hw_export.plant MODEL PLANT.yml CERTIFICATE``."""

import argparse
import sys
from pathlib import Path

from hw_export.console.failures import run_command
from hw_export.errors import ExportError
from hw_export.folder.exported import Exported
from hw_export.plant.certificate import design_digest, gap_in, read_certificate
from hw_export.plant.loop import Loop
from hw_export.plant.plant_file import read_plant
from hw_export.sources.models.load import load_circuit


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m hw_export.plant",
        description="Verify that a certificate proves a plant's limits. Exits with 1 unless it does.",
    )
    parser.add_argument("model", type=Path, help="an export folder, a circuit.json, a zip or a Zoo run folder")
    parser.add_argument("plant", type=Path, help="a file with a `plant:` section")
    parser.add_argument("certificate", type=Path, help="as `sb3-dwc check` or an export with --guard has written it")
    args = parser.parse_args(argv)
    return run_command(parser.prog, lambda: _verify(args.model, args.plant, args.certificate), ExportError)


def _verify(model: Path, plant_file: Path, path: Path) -> int:
    exported, certificate = Exported.find(model), read_certificate(path)
    circuit = exported.intact().circuit if exported else load_circuit(model)
    interface = exported.interface if exported and exported.interface.kind != "bits" else None
    if (plant := read_plant(plant_file, circuit, interface)) is None:
        raise ExportError(f"{plant_file} has no `plant:`. Give the file that the certificate was made for.")
    if certificate.plant != plant.text or certificate.design != design_digest(circuit, interface):
        other = "plant" if certificate.plant != plant.text else "design"
        raise ExportError(f"{path} was made for another {other}. Run `sb3-dwc check` again.")
    if gap := gap_in(Loop(plant, circuit, interface), certificate.invariant):
        raise ExportError(f"{path} proves nothing. {gap.reason}")
    print("verified: the plant keeps its limits for all time")
    return 0


if __name__ == "__main__":
    sys.exit(main())
