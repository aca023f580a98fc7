"""A code that jumps from its lowest value to its highest has one signal for all its bits, and so may a sum."""

from dataclasses import replace

import numpy as np
from random_circuits import budget_circuit

from hw_export.circuit import Code, Group, Layer, Sum, Term
from hw_export.flow import prove
from hw_export.ports.layout import build_interface
from hw_export.verilog import emit_rtl


def test_a_sum_whose_low_bits_are_one_signal_is_compared_rightly():
    circuit = budget_circuit(0, sums=1, groups=[3], sensors=2)
    circuit = replace(
        circuit,
        codes=(Code(0, np.full(63, 0.3, np.float32)), Code.on_grid(1, 2, 0, -2)),
        sums=(Sum((Term(0, 0, 1), Term(1, 0, -40))),),
        bit_sensors=np.int32([2, 2, 2]),
        bit_thresholds=np.float32([-87, -18, 24]),
        layers=(Layer(np.int32([[0], [1], [2]]), np.uint64([2, 2, 2])),),
        groups=(Group(np.int32([0, 1, 2]), np.linspace(-1, 1, 4)),),
    )
    interface = build_interface(circuit)
    assert prove(circuit, interface, emit_rtl(circuit, interface)).failure is None
