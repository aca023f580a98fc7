"""The proof accepts designs with memory and direct paths, and refuses them after any fault that is planted there."""

import re
from dataclasses import replace

import numpy as np
import pytest
from priced_circuits import PARTS
from random_circuits import linear_circuit, random_circuit, random_interface

from hw_export.circuit import Code, Group, Layer, Register, Sum, Term
from hw_export.circuit.grid import Grid
from hw_export.circuit.memory import Average, Earlier, LastAction
from hw_export.flow import prove
from hw_export.ports.layout import build_interface
from hw_export.verilog import RtlOptions, emit_rtl


@pytest.mark.parametrize("seed", range(6))
def test_random_designs_are_proved(seed):
    more = {"sums": seed % 3, "guards": seed % 2 * 3, "registers": 5 * (seed != 3), "direct": seed % 3 == 0}
    circuit = random_circuit(seed, sensors=2, widths=[6], rates=2 * (seed in (1, 3, 4)), brought=seed > 3, **more)
    interface = random_interface(circuit, "float32" if seed == 1 else "int", seed)
    options = RtlOptions(part=PARTS[seed % len(PARTS)], pipeline=[None, 1, 9][seed % 3])
    proof = prove(circuit, interface, emit_rtl(circuit, interface, options))
    assert proof.passed, proof.summary()


@pytest.fixture(scope="module")
def design():
    """A PID with every kind of register and a correction, whose port and last action are on other grids."""
    pid = linear_circuit(bits=6)
    volts = pid.registers[0].rule.grid
    rules = Average(0, volts, 3), Earlier(1, 2, 3.3), LastAction(0, Grid(6, False, 1 / 63))
    grids = rules[0].word, volts, rules[2].grid
    circuit = replace(
        pid,
        registers=pid.registers + tuple(Register(f"r{i}", 0.0, 6.6, 3.0, 1.0, rule=r) for i, r in enumerate(rules)),
        codes=pid.codes + tuple(Code.of_words(5 + i, grid) for i, grid in enumerate(grids)),
        sums=(Sum((*pid.sums[0].terms, Term(4, 3, 1), Term(5, 0, -1), Term(6, 0, 24))),),
        bit_sensors=np.int32([0, 1, 3]),
        bit_thresholds=np.float32([3, 1, 0]),
        layers=(Layer(np.int32([[0, 1], [1, 2]]), np.uint64([6, 8])),),
        groups=(Group(np.int32([0, 1]), pid.groups[0].table + np.array([3, 0, 41])),),
    )
    interface = build_interface(circuit)
    interface = replace(interface, outputs=(replace(interface.outputs[0], bits=12, scale=1 / 3069),))
    return circuit, interface, emit_rtl(circuit, interface, RtlOptions(pipeline=8))


def test_the_design_to_mutate_is_proved(design):
    assert design[2].interval > 1 and design[2].step_delay > 0
    assert re.match(r"Proved: .* every sequence of inputs", prove(*design).summary())


def less(match):
    return f"{match[1]}{int(match[2]) - 1}"


# Each is the file to change, a pattern, what replaces its first match, and what the verdict must say.
MUTATIONS = {
    "a limit": ("memory", r"(_over \? \d+'d)(\d+)", less, "integral_1 is wrong"),
    "no saturation": ("memory", r"(_under = ).*;", r"\g<1>1'b0;", "integral_1 is wrong at a later step"),
    "a shift": ("memory", r"average_2\[8:3\]", "average_2[7:2]", "average_2 is wrong at a later step"),
    "no enable": ("memory", r"if \(step\) earlier_3_2", "earlier_3_2", "earlier_3_2 changes between two steps"),
    "an early enable": ("top.v", r"advance = valid\[\d\]", "advance = in_valid", "first is not high"),
    "no reset": ("memory", r"if \(rst\) integral_1", "if (1'b0) integral_1", "integral_1 is wrong at the first step"),
    "a start": ("memory", r"(earlier_3_2 <= \d+'d)(\d+)", less, "earlier_3_2 is wrong at the first step"),
    "a first change": ("memory", r"if \(first\) change_0", "if (rst) change_0", "change_0 is wrong at the first step"),
    "a frame left out": ("memory", r"<= earlier_3_1", "<= held_1", "earlier_3_2 is wrong at a later step"),
    # It takes two particular steps in a row, after a particular past.
    "one state in millions": (
        "memory",
        r"else if \(step\) average_2",
        "else if (step && {average_2, integral_1, held_1, sensor_0} != 29'h15a17c3) average_2",
        "average_2 is wrong at a later step",
    ),
    "an increment": ("increment", r"sensor_1\[3\]", "sensor_1[2]", "adders of integral_1"),
    "a sensor of the wrong cycle": ("top.v", r"\.sensor_1\(sensor_1_q\d\)", ".sensor_1(sensor_1)", "cycles before"),
    "cells crossed": ("top.v", r"(u_adder_1 [^;]*)\.held_1\(held_1\)", r"\1.held_1(held_0)", "adders of output 0"),
    "a wrong action fed back": ("top.v", r"(assign fed_4 = )", r"\g<1>6'd1 ^ ", "fed_4 is wrong"),
    "valid without a reset": ("top.v", r"valid <= rst", "valid <= 1'b0", "out_valid is not in_valid"),
    "a sum's adder": ("adder_1", r"(wire carry = ).*;", r"\g<1>~w1[0];", "adders of output 0"),
    "a correction": ("correction", r"('h[0-9a-f]*)([0-9a-f])", lambda m: f"{m[1]}{int(m[2], 16) ^ 1:x}", "correction"),
    "the correction's adder": ("direct_1", r"assign a\[2\] = .*;", "assign a[2] = 1'b0;", "adders of output 0"),
    "the clip": ("clip_1", r"('h)([0-9a-f]+)", lambda m: m[1] + "a" * len(m[2]), "output 0 is wrong for some total"),
    "the rescaling": ("ramp_1", r"assign b\[4\] = .*;", "assign b[4] = 1'b0;", "output 0 is wrong for some total"),
}


@pytest.mark.parametrize("mutation", MUTATIONS)
def test_a_mutation_is_caught(design, mutation):
    circuit, interface, rtl = design
    part, pattern, replacement, verdict = MUTATIONS[mutation]
    name = next(name for name, text in rtl.files.items() if part in name and re.search(pattern, text))
    files = rtl.files | {name: re.sub(pattern, replacement, rtl.files[name], count=1)}
    assert files != rtl.files
    assert verdict in str(prove(circuit, interface, replace(rtl, files=files)).failure)


def test_an_interval_that_is_too_short_for_the_last_action_is_caught(design):
    circuit, interface, rtl = design
    failure = prove(circuit, interface, replace(rtl, interval=rtl.interval - 1)).failure
    assert failure == f"fed_4 is not fed back from the memory alone within {rtl.interval - 1} cycle(s)"
