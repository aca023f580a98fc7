"""Compiling a design with alkaid, checking the result, and counting it with our own Yosys script."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
from alkaid.codegen import RTLModel
from alkaid.trace import FVariable, FVArray, trace
from alkaid.types import CombLogic

from benchmarks.peer.design import ACTION_BITS, WORD_BITS, Design
from hw_export.flow import Synthesis, synthesize
from hw_export.verilog import Rtl, RtlOptions

TOP = "peer"


def compile_design(design: Design) -> CombLogic:
    """Return combinational logic from sensor words to action words."""
    zeros = np.zeros(len(design.bits), dtype=int)
    words = FVArray.from_kif(zeros, zeros + WORD_BITS, zeros)
    values = [(word >> WORD_BITS - n).quantize(0, n, 0) for word, n in zip(words, map(int, design.bits), strict=True)]
    for layer in design.layers:
        sums = FVArray(np.array(values)) @ layer.weights
        units = [_unit(*each) for each in zip(sums, layer.bias, map(int, layer.bits), strict=True)]
        values += units
    return trace(words, [unit << WORD_BITS - ACTION_BITS for unit in units], keep_dead_inputs=True)


def _unit(total: FVariable, bias: float, bits: int) -> FVariable:
    """Round down and saturate. Testing the top bits is smaller than the comparisons that alkaid would use."""
    if total.low == total.high or bits == 0:
        return FVariable.from_const(float(np.clip(np.floor(total.low + bias), 0, 2**bits - 1)), hwconf=total.hwconf)
    grid = min(total.step, 1.0)  # finer digits of the bias cannot change the result
    total = total + float(np.floor(bias / grid) * grid)
    length = int(max(total.high, 0)).bit_length()
    value = total.quantize(0, min(bits, length), 0)
    if length > bits:
        # With quantize in place of relu, alkaid 0.8.2 can take the sign for a lone top bit.
        value = total.relu(f=-bits).unary_bit_op("any").msb_mux(2.0**bits - 1, value)
    return total.is_negative().msb_mux(0.0, value) if total.low < 0 else value


def verilog(logic: CombLogic) -> dict[str, str]:
    """Yosys makes fewer LUTs of adders with two inputs than of those with three."""
    with tempfile.TemporaryDirectory() as folder:
        RTLModel(logic, folder, TOP, ternary_fuse=False).write()
        return {path.name: path.read_text() for path in sorted(Path(folder, "src").rglob("*.v"))}


def simulate(files: dict[str, str], logic: CombLogic, words: np.ndarray) -> np.ndarray:
    """Return the Verilog's action words, from Icarus. Its buses leave out unread sensors and constant bits."""
    read = [op.data[0] for op, uses in zip(logic.ops, logic.ref_count, strict=True) if op.opcode == -1 and uses]
    words = words[:, sorted(read)]
    widths = logic.out_kifs.sum(axis=0)
    size = words.shape[1] * WORD_BITS
    buses = [sum(int(word) << WORD_BITS * i for i, word in enumerate(row)) for row in words]
    lines = [f"module bench; reg [{size - 1}:0] obs; wire [{widths.sum() - 1}:0] action;"]
    lines += [f"{TOP} dut (.model_inp(obs), .model_out(action));", "initial begin"]
    lines += [f'obs = {size}\'h{bus:x}; #1 $display("%h", action);' for bus in buses]
    with tempfile.TemporaryDirectory() as folder:
        for name, text in (files | {"bench.v": "\n".join([*lines, "end", "endmodule", ""])}).items():
            Path(folder, name).write_text(text)
        subprocess.run(["iverilog", "-g2012", "-s", "bench", "-o", "bench", "bench.v", *files], cwd=folder, check=True)
        printed = subprocess.run(["vvp", "-N", "bench"], cwd=folder, check=True, capture_output=True, text=True).stdout
    fields = list(zip((np.cumsum(widths) - widths).tolist(), widths.tolist(), strict=True))
    codes = [[(int(bus, 16) >> lsb) % 2**width for lsb, width in fields] for bus in printed.split()]
    return np.array(codes) * 2.0 ** -logic.out_kifs[2]


def count(files: dict[str, str]) -> Synthesis:
    """Flattening lets Yosys carry constants into alkaid's adders."""
    return synthesize(Rtl(files, TOP, 0, RtlOptions(), 0.0, {}, []), flatten=True)
