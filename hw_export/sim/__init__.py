"""Test vectors, a self-checking testbench and the simulators that run it."""

from hw_export.sim.simulators import SimResult, check_rtl, find_simulator, simulate
from hw_export.sim.testbench import emit_testbench
from hw_export.sim.vectors import Vectors, make_vectors

__all__ = ["SimResult", "Vectors", "check_rtl", "emit_testbench", "find_simulator", "make_vectors", "simulate"]
