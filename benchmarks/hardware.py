"""LUTs of trained controllers as Yosys counts them, beside the unoptimised design and the paper's Vivado figures.

    python benchmarks/hardware.py                      # every circuit in pretrained/, every design
    python benchmarks/hardware.py Hopper-v4-256.zip --designs core 12-bit --no-baseline
    python benchmarks/hardware.py pretrained/Hopper-v4-256.json --designs 12-bit --part LFE5U-25F-6BG381C

A model's file name must start with its environment, as in Hopper-v4-256. Each row takes Yosys a minute or more.
"""

import argparse
import hashlib
import json
import re
import sys
from pathlib import Path
from typing import Any

from hw_export import load_circuit
from hw_export.circuit import Circuit
from hw_export.errors import ExportError
from hw_export.files.atomic import atomic_file
from hw_export.flow import prove, synthesize
from hw_export.flow.tools import find_tool
from hw_export.ports import InputKind, Interface
from hw_export.ports.layout import build_interface
from hw_export.verilog import Rtl, RtlOptions, emit_rtl

# Kresse and Lampert 2026, with Vivado 2022.2. Their action tables are in one BRAM each, so not among these LUTs.
PAPER_COLUMNS = (("core", 256), ("core", 1024), ("12-bit", 256), ("16-bit", 256), ("float32", 256))
PAPER_LUTS = {
    "Ant": (797, 3228, 3528, 4470, None),
    "HalfCheetah": (804, 2954, 2582, 3219, 7293),
    "Hopper": (902, 3173, 2344, 2891, 4847),
    "Humanoid": (869, 3227, 6457, 8466, None),
    "Walker2d": (785, 2821, 2784, 3484, 7588),
}
INPUTS: dict[str, tuple[InputKind, int]] = {
    "core": ("bits", 12),
    "12-bit": ("int", 12),
    "16-bit": ("int", 16),
    "float32": ("float32", 12),
}
DESIGNS = ("core", "core+primitives", "12-bit", "12-bit+rollouts", "16-bit", "float32")
HEADER = (
    "| Model | Design | LUTs | Of the paper's | Paper | `--no-optimize` | Encoder / layers / popcounts / tables "
    "| FFs | BRAM, DSP | Cycles | MHz |\n|---|---|--:|--:|--:|--:|---|--:|---|--:|--:|"
)


def measure(rtl: Rtl, cache: Path | None) -> dict[str, Any]:
    key = hashlib.sha256(repr((rtl.files, rtl.options, find_tool("yosys"))).encode()).hexdigest()
    if cache and (cache / key).exists():
        return json.loads((cache / key).read_text())
    # Flattening lets Yosys remove the baseline's dead logic by itself, which is only fair.
    result = synthesize(rtl, flatten=not rtl.options.optimize)
    row = {
        "total": dict(result.total),
        "luts": [result.cells.get(name, {}).get("LUT", 0) for name in ("encoder", "layers", "popcounts", "tables")],
        "mhz": result.mhz,
        "tools": [result.tool, *([result.routing.tool] if result.routing else [])],
    }
    if cache:
        with atomic_file(cache / key) as path:
            path.write_text(json.dumps(row))
    return row


def make_interface(circuit: Circuit, env_id: str, design: str) -> Interface:
    observations = None
    if "+rollouts" in design:
        from hw_export.sources.envs.rollouts import collect_observations
        from hw_export.sources.envs.tasks import Task

        observations = collect_observations(circuit, Task(env_id))
    kind, bits = INPUTS[design.split("+")[0]]
    return build_interface(circuit, kind, obs_bits=bits, observations=observations)


def table_row(model: Path, design: str, args: argparse.Namespace, tools: set[str]) -> str:
    circuit, name = load_circuit(model), re.match(r"(\w+)-v\d+", model.name)
    if name is None:
        raise ExportError(f"Name {model} after its environment, as in Hopper-v4-256{model.suffix}.")
    interface = make_interface(circuit, name[0], design)
    rtl = emit_rtl(circuit, interface, RtlOptions(part=args.part, primitives="+primitives" in design))
    if not (proof := prove(circuit, interface, rtl)).passed:
        raise ExportError(f"{model}, {design}: {proof.summary()}")
    ours, baseline = measure(rtl, args.cache), "-"
    tools.update(ours["tools"])
    if args.baseline and "+" not in design:
        plain = emit_rtl(circuit, interface, RtlOptions(part=args.part, optimize=False))
        baseline = f"{measure(plain, args.cache)['total']['LUT']:,}"

    column = (design.split("+")[0], len(circuit.layers[0].tables))
    paper = dict(zip(PAPER_COLUMNS, PAPER_LUTS.get(name[1], ()), strict=False)).get(column)
    paper = paper if args.part == RtlOptions().part else None
    total = ours["total"]
    cells = [model.stem, design, f"{total['LUT']:,}"]
    cells += [f"{total['LUT'] / paper:.3f}", f"{paper:,}"] if paper else ["-", "-"]
    cells += [baseline, " / ".join(f"{luts:,}" for luts in ours["luts"]), f"{total.get('FF', 0):,}"]
    cells += [f"{total.get('BRAM', 0)}, {total.get('DSP', 0)}", str(rtl.latency)]
    return "| " + " | ".join([*cells, f"{ours['mhz']:.0f}" if ours["mhz"] else "does not fit"]) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("models", nargs="*", type=Path, help="zips or circuit files (default: those in pretrained/)")
    parser.add_argument("--designs", nargs="+", default=DESIGNS, choices=[*DESIGNS, "12-bit+primitives"])
    parser.add_argument("--part", default=RtlOptions().part, help="an ECP5 or an iCE40 is also placed and routed")
    parser.add_argument("--no-baseline", dest="baseline", action="store_false", help="skip the slowest column")
    parser.add_argument("--cache", type=Path, help="keep results in this folder, so that a stopped run can resume")
    args = parser.parse_args()
    models = args.models or sorted((Path(__file__).parents[1] / "pretrained").glob("*-v[0-9]*.json"))
    if not models:
        parser.error("pretrained/ has no circuits; name a model")
    tools: set[str] = set()
    print(HEADER)
    try:
        for design in args.designs:
            for model in models:
                print(table_row(model, design, args, tools), flush=True)
    except ExportError as error:
        sys.exit(f"error: {error}")
    print(f"\nMeasured with {' and '.join(sorted(tools))}. Each optimised design was proved equal to its circuit.")


if __name__ == "__main__":
    main()
