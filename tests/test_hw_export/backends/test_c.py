import ctypes
import re
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, strategies as st
from random_circuits import KINDS, designs, linear_circuit, random_circuit, random_interface

from hw_export.c import emit_c
from hw_export.circuit import Layer
from hw_export.errors import ExportError
from hw_export.ports import output_words
from hw_export.ports.interface import sensor_values
from hw_export.ports.layout import build_interface
from hw_export.sim import emit_testbench, make_vectors

STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Wconversion", "-Wshadow", "-Werror"]


def write(root, circuit, interface, count=500, **options):
    vectors = make_vectors(circuit, interface, count)
    for part, files in (
        ("c", emit_c(circuit, interface, vectors, **options)),
        ("sim", emit_testbench(interface, vectors)),
    ):
        (root / part).mkdir(parents=True, exist_ok=True)
        for name, text in files.items():
            (root / part / name).write_text(text, encoding="ascii")
    return root / "c"


def run(folder, *command, status=0):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout


def step(folder, interface, words, starts=None):
    """Call the compiled controller from Python, so that its own test programs play no part."""
    run(
        folder,
        "gcc",
        *STRICT,
        "-O1",
        "-fsanitize=undefined",
        "-fsanitize-undefined-trap-on-error",
        "-shared",
        "-fPIC",
        "dwc.c",
        "-o",
        "dwc.so",
    )
    types = [name.removesuffix("_t") for name in re.findall(r"typedef (\w+) dwc_", (folder / "dwc.h").read_text())]
    inputs = np.ascontiguousarray(words, dtype=types[0].replace("float", "uint32"))
    outputs = np.zeros((len(words), len(interface.outputs)), dtype=types[1])
    library = ctypes.CDLL(str(folder / "dwc.so"))
    state = [] if starts is None else [ctypes.create_string_buffer(b"\x80" * 4096)]  # as on a used stack
    for row, (observation, action) in enumerate(zip(inputs, outputs, strict=True)):
        if state and starts[row]:
            library.dwc_reset(*state)
        library.dwc_step(*state, ctypes.c_void_p(observation.ctypes.data), ctypes.c_void_p(action.ctypes.data))
    return outputs


@given(design=designs(), optimize=st.booleans())
def test_the_c_equals_the_circuit(tmp_path_factory, design, optimize):
    folder = write(tmp_path_factory.mktemp("c"), *design, count=1, optimize=optimize)
    vectors = make_vectors(*design, count=1000, seed=1)
    assert np.array_equal(step(folder, design[1], vectors.inputs), vectors.outputs)


@pytest.mark.parametrize("seed", range(12))
def test_the_c_equals_a_circuit_with_memory_or_direct_paths(tmp_path, seed):
    more = {"direct": seed % 3 == 0, "rates": 2 * (seed > 5), "brought": seed % 4 == 3}
    circuit = random_circuit(seed, sums=seed % 3, guards=seed % 2 * 3, registers=seed % 6 * 2, **more)
    interface = random_interface(circuit, "float32" if seed % 5 == 4 else "int", seed)
    folder = write(tmp_path, circuit, interface, count=1, optimize=seed % 4 != 1)
    vectors = make_vectors(circuit, interface, count=3000, seed=1)
    assert np.array_equal(step(folder, interface, vectors.inputs, vectors.starts), vectors.outputs)


def test_a_pid_follows_predict_through_saturation_and_words_out_of_range(tmp_path):
    circuit, rng = linear_circuit(), np.random.default_rng(0)
    interface, starts = build_interface(circuit), np.arange(2000) % 700 == 0
    lowest, highest = np.array([(port.lowest, port.highest) for port in interface.inputs]).T
    words = 1500 + rng.integers(-200, 200, (20, 3)).repeat(100, axis=0) + rng.integers(-9, 9, (2000, 3))
    words[rng.random(words.shape) < 0.01], words[rng.random(words.shape) < 0.01] = -(2**31), 2**31 - 1
    state, actions = None, []
    for observation, start in zip(sensor_values(interface, words.clip(lowest, highest)), starts, strict=True):
        action, state = circuit.predict(observation, state, start)
        actions.append(interface.outputs[0].quantize(action))
    assert len(np.unique(actions)) > 300
    assert np.array_equal(step(write(tmp_path, circuit, interface), interface, words, starts), actions)


def test_the_self_test_plays_episodes_and_sees_a_memory_that_is_not_cleared(tmp_path):
    circuit = random_circuit(1, 3, widths=[30, 20], awkward=False, sums=2, guards=2, registers=6, direct=True, rates=2)
    folder = write(tmp_path, circuit, random_interface(circuit), 3000)
    flags = f"CFLAGS=-fsanitize=address,undefined -fno-sanitize-recover=all {' '.join(STRICT)}"
    assert "PASS: 3000 vectors" in run(folder, "make", "test", flags)
    (folder / "dwc.c").write_text((folder / "dwc.c").read_text().replace("state->started = 0;", "(void)state;"))
    assert "of the self-test's" in run(folder, "make", "-B", "test", "CFLAGS=-O0", status=2)


@pytest.mark.parametrize("optimize", [False, True])
def test_words_out_of_range_saturate(tmp_path, optimize):
    circuit = random_circuit(3, sensors=4, widths=[30, 30], awkward=False)
    interface = random_interface(circuit, bits=8)
    ports = [
        replace(port, scale=port.scale * factor)
        for port, factor in zip(interface.inputs, (1, -1, 0.2, -0.2), strict=True)
    ]
    interface = replace(interface, inputs=tuple(ports))
    words = np.random.default_rng(0).choice([-(2**31), -257, -129, -128, 5, 127, 128, 256, 2**31 - 1], (500, 4))
    actions = step(write(tmp_path, circuit, interface, optimize=optimize), interface, words)
    assert np.array_equal(actions, output_words(circuit, interface, words.clip(-128, 127)))


@pytest.mark.parametrize("kind", KINDS)
def test_a_circuit_of_constants_compiles(tmp_path, kind):
    circuit = random_circuit(0, widths=[5, 5, 6])
    constant = Layer(circuit.layers[0].pins, np.zeros(5, dtype=np.uint64))
    circuit = replace(circuit, layers=(constant, *circuit.layers[1:]))
    folder = write(tmp_path, circuit, random_interface(circuit, kind))
    assert "PASS: 500" in run(folder, "make", f"CFLAGS=-O2 {' '.join(STRICT)}")


def test_the_self_test_passes_and_can_fail(tmp_path):
    circuit = random_circuit(5, sensors=3, widths=[12, 12], lut_inputs=3, awkward=False)
    folder = write(tmp_path / "my export", circuit, random_interface(circuit, bits=12), 10_000, name="hopper")
    assert "PASS: 10000 vectors" in run(folder, "make", "test")
    assert "cannot open" in run(folder, "./hopper_test", "nowhere", status=1)
    vectors = folder.parent / "sim" / "vectors.hex"
    text = vectors.read_text()
    vectors.write_text(text[:-2])
    assert "after 9999 of 10000" in run(folder, "make", "test", status=2)
    vectors.write_text(text[:-2] + f"{int(text[-2], 16) ^ 1:x}\n")
    assert "FAIL: vector 10000: action[0]" in run(folder, "make", "test", status=2)

    source = (folder / "hopper.c").read_text()
    (folder / "hopper.c").write_text(source.replace("key >= READ(thresholds", "key > READ(thresholds"))
    assert "of the self-test's" in run(folder, "make", "-B", "test", status=2)


@pytest.mark.parametrize(("kind", "cpu"), [("int", "cortex-m0"), ("float32", "cortex-m0"), ("bits", "cortex-m4")])
def test_it_cross_compiles_with_no_library_no_float_and_no_static_ram(tmp_path, kind, cpu):
    circuit = random_circuit(2, 11, 63, [256, 258], 6, 3, discrete=kind == "int", awkward=False)
    folder = write(tmp_path, circuit, random_interface(circuit, kind, bits=12))
    report = run(folder, "make", "size", f"CPU={cpu}")
    text, data, bss = map(int, re.search(r"^\s*(\d+)\s+(\d+)\s+(\d+)", report, re.M).groups())
    assert text < 14_000 and data == bss == 0
    assert int(re.search(r"stack: (\d+)", report)[1]) < 1200
    # A Cortex-M0 has no floating point and no division: either would show here as a call to libgcc.
    assert run(folder, "arm-none-eabi-nm", "--undefined-only", "dwc.o") == ""


AVR_MAIN = """
#include <avr/io.h>
#include "dwc.h"
int main(void)
{
    UCSR0B = 1 << TXEN0;
    for (const char *text = dwc_selftest() ? "FAIL\\n" : "PASS\\n"; *text; text++) {
        loop_until_bit_is_set(UCSR0A, UDRE0);
        UDR0 = *text;
    }
    __asm__("cli\\nsleep"); /* which ends the simulation */
}
"""


@pytest.mark.parametrize(
    ("kind", "seed", "registers"), [("int", 3, 6), ("int", 4, 0), ("float32", 5, 5), ("float32", 7, 0), ("bits", 6, 0)]
)
def test_an_avr_keeps_the_tables_in_flash_and_gives_the_same_words(tmp_path, monkeypatch, kind, seed, registers):
    monkeypatch.setattr("hw_export.c.emit.SELFTEST_WORDS", 400)
    more = {"guards": 3 * (kind != "bits"), "registers": registers, "direct": registers > 0}
    circuit = random_circuit(seed, 4, 15, [100, 60], 6, 2, seed == 4, sums=2, **more)
    folder = write(tmp_path, circuit, random_interface(circuit, kind, seed))
    (folder / "main.c").write_text(AVR_MAIN)
    compiler = "avr-gcc", "-mmcu=atmega328p", "-Os"
    run(folder, *compiler, "-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-c", "dwc.c", "dwc_selftest.c")
    run(folder, *compiler, "dwc.o", "dwc_selftest.o", "-Wl,--defsym=main=dwc_selftest", "-o", "bare.elf")
    assert run(folder, "avr-size", "bare.elf").splitlines()[1].split()[1:3] == ["0", "0"]  # data and bss
    run(folder, *compiler, "main.c", "dwc.o", "dwc_selftest.o", "-o", "main.elf")
    assert "PASS" in run(folder, "sh", "-c", "simavr -m atmega328p -f 16000000 main.elf 2>&1")


def test_two_controllers_share_a_cpp_program_and_names_stay_text(tmp_path):
    circuit = random_circuit(4, sensors=5)
    names = ["a */ #error /*", "tip angle", "Tip-Angle", "??/\n#error", "θ\\"]
    circuit = replace(circuit, sensors=tuple(replace(s, name=n) for s, n in zip(circuit.sensors, names, strict=True)))
    for name in ("left", "right"):
        folder = write(tmp_path, circuit, random_interface(circuit), name=name)
    (folder / "both.cpp").write_text(
        '#include "left.h"\n#include "right.h"\n'
        "int main() { return left_selftest() + right_selftest() + (LEFT_OBS_TIP_ANGLE + RIGHT_OBS_TIP_ANGLE_2 != 3); }"
    )
    sources = ["left.c", "right.c", "left_selftest.c", "right_selftest.c"]
    run(folder, "gcc", "-Wall", "-Werror", "both.cpp", *sources, "-o", "both")
    run(folder, "./both")
    with pytest.raises(ExportError, match="cannot name C files"):
        write(tmp_path, circuit, random_interface(circuit), name="my-robot")
