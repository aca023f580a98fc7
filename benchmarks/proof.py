"""Time the proof of circuits, as `sb3-dwc-export --prove` runs it on their default words.

python benchmarks/proof.py                # the shipped circuits that have registers or a direct path
python benchmarks/proof.py student.zip
"""

import argparse
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from hw_export import export, load_circuit
from hw_export.flow import prove

SHIPPED = sorted((Path(__file__).parents[1] / "pretrained").glob("*.json"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("models", nargs="*", type=Path)
    models = parser.parse_args().models
    print("| Circuit | Registers | LUTs, at most | SAT calls | Seconds |\n|---|--:|--:|--:|--:|")
    tools = set()
    for path in models or SHIPPED:
        circuit = load_circuit(path)
        if not (models or circuit.registers or any(action.direct for action in circuit.actions)):
            continue
        with TemporaryDirectory() as folder:
            made = export(circuit, folder)
        started = time.perf_counter()
        proof = prove(made.circuit, made.interface, made.rtl)
        seconds = time.perf_counter() - started
        if not proof.passed:
            raise SystemExit(f"{path}: {proof.summary()}")
        luts = f"{made.rtl.luts.total():,}" if made.rtl.luts else ""
        print(f"| {path.stem} | {len(circuit.registers)} | {luts} | {proof.questions:,} | {seconds:.1f} |", flush=True)
        tools.add(proof.tools)
    print(f"\nProved with {' and '.join(sorted(tools))}.")


if __name__ == "__main__":
    main()
