"""A circuit's LUTs by section: as the distiller prices them, and as Yosys counts them."""

from collections import Counter

from hw_export.flow import synthesize
from hw_export.passes.constants import fold_constants
from hw_export.passes.dead import remove_dead
from hw_export.ports.layout import build_interface
from hw_export.verilog import RtlOptions, emit_rtl

PARTS = ["xc7a15tfgg484-1", "LFE5U-25F-6BG381C", "iCE40UP5K-SG48I"]


def priced(circuit, prices):
    circuit = remove_dead(fold_constants(circuit, len(circuit.layers) - 1))  # constant LUTs only pad the groups
    luts = Counter(sums=0, encoder=0, layers=0, popcounts=0, tables=0, top=prices.fixed)
    for own, bits in zip(circuit.sums, circuit.bits_by_source()[len(circuit.sensors) :], strict=True):
        terms = [(circuit.codes[term.code].bits - term.shift, term.weight) for term in own.terms]
        luts["sums"] += prices.adders(terms)
        luts["encoder"] += prices.comparators(terms, circuit.bit_thresholds[bits].tolist())
    luts["layers"] = sum(len(layer.tables) for layer in circuit.layers)
    for action in circuit.actions:
        sizes = [len(circuit.groups[group].bits) for group in action.groups]
        luts["popcounts"] += sum(map(prices.popcount, sizes))
        luts["tables"] += prices.argmax(sizes) if action.discrete else prices.table(*sizes)
    return luts


def counted(circuit, part):
    result = synthesize(emit_rtl(circuit, build_interface(circuit), RtlOptions(part=part)), route=False)
    return result.tool, Counter({section: cells["LUT"] for section, cells in result.cells.items()})
