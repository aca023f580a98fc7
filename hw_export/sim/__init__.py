"""Running an export's Verilog and C."""

from hw_export.ports.vectors import Vectors, make_vectors
from hw_export.sim.simulators import SimResult, check_rtl, find_simulator, simulate
from hw_export.verilog.testbench import emit_testbench

__all__ = ["SimResult", "Vectors", "check_rtl", "emit_testbench", "find_simulator", "make_vectors", "simulate"]
