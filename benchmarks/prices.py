"""Compare the prices that the budget distiller goes by with the LUTs that Yosys counts.

python benchmarks/prices.py                           # seeded random circuits of 30 to 3,000 LUTs
python benchmarks/prices.py pretrained/*-small.json --parts xc7a15tfgg484-1
"""

import argparse
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests"))

from priced_circuits import PARTS, counted, priced
from random_circuits import budget_circuit

from hw_export import load_circuit
from hw_export.fpga.parts import family_of
from sb3_dwc.distillation.budget.prices import Prices

SHAPES = {
    "two choices": {"sums": 3, "groups": [0, 7], "discrete": True, "terms": 3, "thresholds": 4},
    "three choices": {"sums": 5, "groups": [9, 12, 6], "discrete": True, "terms": 4},
    "small": {"sums": 8, "groups": [14, 20, 11], "terms": 6},
    "medium": {"sums": 20, "groups": [15, 24, 31, 40, 63, 70]},
    "large": {"sums": 60, "groups": [100, 127, 150, 200, 260, 300], "thresholds": 20},
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("circuits", nargs="*", default=list(SHAPES), help=f"files, or any of {list(SHAPES)}")
    parser.add_argument("--parts", nargs="+", default=PARTS)
    parser.add_argument("--seeds", type=int, default=1)
    arguments, under = parser.parse_args(), False
    print(
        "| Circuit | Family | Tool | Price | LUTs | Over by | Price / LUTs by section |\n|---|---|---|--:|--:|--:|---|"
    )
    for part in arguments.parts:
        prices = Prices(family_of(part).name)
        for name in arguments.circuits:
            for seed in range(arguments.seeds if name in SHAPES else 1):
                shape = SHAPES.get(name)
                circuit = budget_circuit(seed, lut_inputs=prices.lut_inputs, **shape) if shape else load_circuit(name)
                price, (tool, luts) = priced(circuit, prices), counted(circuit, part)
                sections = ", ".join(f"{section} {price[section]}/{luts[section]}" for section in price)
                row = [Path(name).stem, prices.family, tool, price.total(), luts.total()]
                print("|", *(f"{cell} |" for cell in [*row, f"{row[3] / row[4] - 1:.1%}", sections]), flush=True)
                under |= price.total() < luts.total()
    return int(under)


if __name__ == "__main__":
    sys.exit(main())
