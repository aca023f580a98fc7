"""A value has one word: in Python, in ``check``, in the guards, in the C and in the Verilog."""

import subprocess
from dataclasses import replace
from fractions import Fraction
from itertools import product
from pathlib import Path

import numpy as np
import pytest

from hw_export import export, load_circuit
from hw_export.c import emit_c
from hw_export.circuit import FLOAT32_MAX, Bound, Guard, Limit
from hw_export.circuit.bisection import least_float
from hw_export.exporter import stages
from hw_export.ports import Interface, Port, guarded_flags, output_words
from hw_export.ports.bus import Bus
from hw_export.rules import check
from hw_export.sim import Vectors, check_rtl, emit_testbench

TINY = load_circuit(Path(__file__).parents[3] / "examples" / "tiny.json")


def word_of(port, value):
    """The definition, apart from NumPy's rounding and clipping."""
    with np.errstate(over="ignore"):
        value = -FLOAT32_MAX if np.isnan(value) else min(max(float(np.float32(value)), -FLOAT32_MAX), FLOAT32_MAX)
    return min(max(round(Fraction((value - port.offset) / port.scale)), port.lowest), port.highest)


def half_steps(port):
    """As a user writes them, in a few decimal digits."""
    return port.value(np.arange(port.lowest - 1, port.highest + 1) + 0.5).round(9)


def around(values):
    near = np.float32(values)
    return np.concatenate([values, near, *(np.nextafter(near, np.float32(end)) for end in (-np.inf, np.inf))])


@pytest.mark.parametrize("scale", [0.1, -0.1, 0.25, -1 / 3, 1e-7])
@pytest.mark.parametrize("offset", [0, 0.3, 101_325])
def test_a_value_is_read_as_predict_reads_it_and_then_rounded(scale, offset):
    port = Port("x", 0, 5, True, scale, offset)
    values = np.append(around(half_steps(port)), [np.nan, np.inf, -np.inf, 1e300, -0.0])
    expected = [word_of(port, value) for value in values]
    assert port.quantize(values).tolist() == Bus((port,)).quantize(values[:, None])[:, 0].tolist() == expected
    assert port.value(port.quantize(np.nan)) == port.span[0]
    low, high = sorted(values[[3, 9]])
    inside = [word for word, value in zip(expected, values, strict=True) if low <= value <= high]
    assert port.words_between(low, high) == range(min(inside), max(inside) + 1)
    assert port.words_between(-np.inf, np.inf) == range(-16, 16)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_bisection_finds_every_float(dtype):
    limits = np.finfo(dtype)
    wanted = np.array([-np.inf, -1.5, 0, limits.smallest_subnormal, 0.1, limits.max, np.inf], dtype)
    assert np.array_equal(least_float(lambda values: values >= wanted, len(wanted), dtype), wanted)


@pytest.mark.parametrize("limit", [0.1, 0.7, -1.3])
def test_a_limit_holds_on_words_that_are_finer_than_float32(limit):
    circuit = replace(TINY, guards=(Guard("narrow", (Bound(0, -np.inf),), (Limit(0, limit, limit + 0.01),)),))
    port = Port("torque", 0, 32, True, 1e-9)
    interface = Interface("int", (Port("angle", 0, 3, True, 0.3), Port("speed", 3, 3, True, 0.6)), (port,))
    actions = port.value(output_words(circuit, interface, np.array(list(product(range(-4, 4), repeat=2)))))
    assert limit <= actions.min() < limit + 2e-7 and limit + 0.01 - 2e-7 < actions.max() <= limit + 0.01


@pytest.mark.parametrize("seed", range(6))
def test_check_the_guards_the_c_and_the_verilog_agree_on_every_word(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(stages, "VECTORS", 50)
    rng, io = np.random.default_rng(seed), tmp_path / "io.csv"
    scales = rng.choice([0.1, 0.07, 0.15, 0.125], 3) * rng.choice([1, -1], 3) * [1, 1, 2]
    rows = zip(("input", "input", "output"), ("angle", "speed", "torque"), scales, [0.01, 0, 0], strict=True)
    io.write_text("direction,name,scale,offset,bits\n" + "".join("{},{},{},{},5\n".format(*row) for row in rows))
    plain = export(TINY, tmp_path / "plain", io=io)
    inputs, (output,) = plain.interface.inputs, plain.interface.outputs
    words = np.array(list(product(range(-16, 16), repeat=2)))
    free = output.value(output_words(TINY, plain.interface, words)[:, 0])

    def region(ends):
        """The words that the readings in a box become, by trying those on each side of each half step."""
        inside = np.ones(len(words), dtype=bool)
        for port, column, (low, high) in zip(inputs, words.T, ends, strict=True):
            readings = np.float32(around(half_steps(port)))
            readings = readings[(np.float32(low) <= readings) & (readings <= np.float32(high))]
            inside &= np.isin(column, [word_of(port, reading) for reading in readings])
        return inside

    def rule(ends, low, high):
        return {"when": {"angle": ends[0], "speed": ends[1]}, "then": {"torque": [low, high]}}

    # The circuit changes its action near the middle words, so that is where the ends lie.
    boxes = [[sorted(rng.choice(half_steps(port)[12:21], 2).tolist()) for port in inputs] for _ in range(16)]
    for box, result in zip(boxes, check(plain.folder, [rule(box, -9, 9) for box in boxes]), strict=True):
        assert result.bounds["torque"] == (free[region(box)].min(), free[region(box)].max())

    low, high = sorted(half_steps(output)[[19, 21]].tolist())
    rules = [rule(box, low, high) for box in boxes[:2]]
    guarded = export(TINY, tmp_path / "guarded", io=io, guard=rules)
    inside, allowed = region(boxes[0]) | region(boxes[1]), output.value(np.array([3, 4]))
    expected = np.rint(np.where(inside, free.clip(allowed.min(), allowed.max()), free) / output.scale)[:, None]
    vectors = Vectors(words, expected.astype(np.int64), inside)
    assert inside.any() and [result.verdict for result in check(guarded.folder, rules)] == ["proved"] * 2
    assert np.array_equal(output_words(guarded.circuit, guarded.interface, words), expected)
    assert np.array_equal(guarded_flags(guarded.circuit, guarded.interface, words), inside)
    files = emit_c(guarded.circuit, guarded.interface, vectors) | emit_testbench(guarded.interface, vectors)
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    command = "make -s dwc_test CFLAGS=-O0 && ./dwc_test vectors.hex guarded.hex"
    assert subprocess.check_output(command, shell=True, cwd=tmp_path, text=True) == "PASS: 1024 vectors\n"
    result = check_rtl(guarded.rtl.files, guarded.interface, vectors, guarded.rtl.top, guarded.rtl.latency, "icarus")
    assert result.passed, result.summary()
