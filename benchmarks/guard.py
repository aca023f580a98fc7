"""Count what an over-current guard adds to a design: two one-sided rules on one sensor and one action.

    python benchmarks/guard.py [MODEL ...] [--part P] [--clock-mhz F]

Beyond two standard deviations of the sensor on either side, the action may not push further that way.
"""

import argparse
import math
from pathlib import Path

from hw_export import Circuit, load_circuit
from hw_export.flow import synthesize
from hw_export.fpga.parts import DEFAULT_CLOCK_MHZ, DEFAULT_PART
from hw_export.ports.layout import build_interface
from hw_export.rules.guard import add_guards
from hw_export.verilog import RtlOptions, emit_rtl

SENSOR, ACTION = 1, 0


def guarded(circuit: Circuit) -> Circuit:
    sensor, action = circuit.sensors[SENSOR], circuit.actions[ACTION]
    middle, little = (action.low + action.high) / 2, (action.high - action.low) / 20
    above = {"when": {SENSOR: [sensor.mean + 2 * sensor.std, math.inf]}, "then": {ACTION: [-math.inf, middle - little]}}
    below = {"when": {SENSOR: [-math.inf, sensor.mean - 2 * sensor.std]}, "then": {ACTION: [middle + little, math.inf]}}
    return add_guards(circuit, [above, below])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    default = Path(__file__).parents[1] / "pretrained" / "Hopper-v4-small.json"
    parser.add_argument("models", nargs="*", type=Path, default=[default])
    parser.add_argument("--part", default=DEFAULT_PART)
    parser.add_argument("--clock-mhz", type=float, default=DEFAULT_CLOCK_MHZ)
    args = parser.parse_args()
    options = RtlOptions(part=args.part, clock_mhz=args.clock_mhz)
    print("| Model | Part | LUTs | With the guard | Cycles | With the guard |\n|---|---|--:|--:|--:|--:|")
    for model in args.models:
        circuit = load_circuit(model)
        designs = [emit_rtl(own, build_interface(own), options) for own in (circuit, guarded(circuit))]
        luts = [synthesize(rtl, route=False).total["LUT"] for rtl in designs]
        cells = [model.name, args.part, *luts, *(rtl.latency for rtl in designs)]
        print(f"| {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    main()
