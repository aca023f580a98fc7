"""Compare the prices that the budget distiller goes by with the LUTs that Yosys counts.

python benchmarks/prices.py                            # the shipped circuits that were distilled to a budget
python benchmarks/prices.py student.zip --part up5k    # a student without guards, on the part that it was made for
"""

import argparse
import sys
from collections import Counter
from pathlib import Path

from hw_export import Circuit, load_circuit
from hw_export.circuit import Sum
from hw_export.flow import synthesize
from hw_export.fpga.parts import DEFAULT_PART, family_of
from hw_export.passes.constants import fold_constants
from hw_export.passes.dead import remove_dead
from hw_export.ports.layout import build_interface
from hw_export.verilog import RtlOptions, emit_rtl
from sb3_dwc.distillation.budget.prices import Prices

SHIPPED = sorted((Path(__file__).parents[1] / "pretrained").glob("*-small.json"))


def priced(circuit: Circuit, prices: Prices) -> Counter[str]:
    """The circuit's LUTs by section, as the distiller prices them."""
    circuit = remove_dead(fold_constants(circuit, len(circuit.layers) - 1))  # constant LUTs only pad the groups
    luts = Counter(sums=0, encoder=0, layers=0, popcounts=0, tables=0, top=prices.fixed)
    for own, bits in zip(circuit.sums, circuit.bits_by_source(Sum), strict=True):
        terms = [(circuit.codes[term.code].bits - term.shift, term.weight) for term in own.terms]
        luts["sums"] += prices.adders(terms)
        luts["encoder"] += prices.comparators(terms, circuit.bit_thresholds[bits].tolist())
    luts["layers"] = sum(len(layer.tables) for layer in circuit.layers)
    for action in circuit.actions:
        sizes = [len(circuit.groups[group].bits) for group in action.groups]
        luts["popcounts"] += sum(map(prices.popcount, sizes))
        luts["tables"] += prices.argmax(sizes) if action.discrete else prices.table(*sizes)
    return luts


def counted(circuit: Circuit, part: str) -> tuple[str, Counter[str]]:
    """Yosys's version, and the LUTs by section that it counts in the default export."""
    result = synthesize(emit_rtl(circuit, build_interface(circuit), RtlOptions(part=part)), route=False)
    return result.tool, Counter({section: cells["LUT"] for section, cells in result.cells.items()})


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("circuits", nargs="*", type=Path, default=SHIPPED)
    parser.add_argument("--part", default=DEFAULT_PART)
    arguments, under = parser.parse_args(), False
    prices = Prices(family_of(arguments.part).name)
    print("| Circuit | Family | Tool | Price | LUTs | Over by | Price / LUTs by section |")
    print("|---|---|---|--:|--:|--:|---|")
    for path in arguments.circuits:
        circuit = load_circuit(path)
        price, (tool, luts) = priced(circuit, prices), counted(circuit, arguments.part)
        sections = ", ".join(f"{section} {price[section]}/{luts[section]}" for section in price)
        row = [path.stem, prices.family.name, tool, price.total(), luts.total()]
        print("|", *(f"{cell} |" for cell in [*row, f"{price.total() / luts.total() - 1:.1%}", sections]), flush=True)
        under |= price.total() < luts.total()
    return int(under)


if __name__ == "__main__":
    sys.exit(main())
