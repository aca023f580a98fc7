"""Count what a guard on one action adds to a design.

    python benchmarks/guard.py [MODEL ...] [--part P] [--clock-mhz F]

Over-current: beyond two standard deviations of a sensor on either side, the action may not push further that way.
Slanted: the same on one side of a weighted sum of two sensors, which the policy lacks.
Rate: the action may change by a twentieth of its range in a step.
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


def rules(circuit: Circuit) -> dict[str, list[dict]]:
    sensor, other, action = *circuit.sensors[SENSOR : SENSOR + 2], circuit.actions[ACTION]
    middle, little = (action.low + action.high) / 2, (action.high - action.low) / 20
    above = {"when": {SENSOR: [sensor.mean + 2 * sensor.std, math.inf]}, "then": {ACTION: [-math.inf, middle - little]}}
    below = {"when": {SENSOR: [-math.inf, sensor.mean - 2 * sensor.std]}, "then": {ACTION: [middle + little, math.inf]}}
    edge = sensor.mean + 0.3 * other.mean + 2 * sensor.std
    return {
        "no guard": [],
        "an over-current guard": [above, below],
        "a slanted guard": [above | {"when": {f"{sensor.name} + 0.3 * {other.name}": [edge, math.inf]}}],
        "a rate guard": [{"then": {f"{action.name}_change": [-little, little]}}],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    default = Path(__file__).parents[1] / "pretrained" / "Hopper-v4-small.json"
    parser.add_argument("models", nargs="*", type=Path, default=[default])
    parser.add_argument("--part", default=DEFAULT_PART)
    parser.add_argument("--clock-mhz", type=float, default=DEFAULT_CLOCK_MHZ)
    args = parser.parse_args()
    options = RtlOptions(part=args.part, clock_mhz=args.clock_mhz)
    print("Design,LUTs,Cycles")
    for model in args.models:
        circuit = load_circuit(model)
        for name, own in rules(circuit).items():
            guarded = add_guards(circuit, own or None)
            rtl = emit_rtl(guarded, build_interface(guarded), options)
            print(f"{model.stem} with {name},{synthesize(rtl, route=False).total['LUT']},{rtl.latency}", flush=True)


if __name__ == "__main__":
    main()
