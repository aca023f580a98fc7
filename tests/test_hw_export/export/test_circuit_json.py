import dataclasses
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, strategies as st
from random_circuits import circuits, random_circuit

from hw_export import ExportError, load_circuit
from hw_export.circuit.json_text import MAX_BYTES, circuit_text
from hw_export.circuit.validate import LIMITS

FIXTURE = Path(__file__).parents[2] / "data" / "circuit_v1.json"
WITH_SUMS = FIXTURE.with_name("circuit_v2.json")
WITH_GUARDS = FIXTURE.with_name("circuit_v3.json")


def write(folder, document):
    path = folder / "circuit.json"
    path.write_text(document if isinstance(document, str) else json.dumps(document))
    return path


def refusal(path):
    with pytest.raises(ExportError) as caught:
        load_circuit(path)
    assert "\n" not in str(caught.value) and path.name in str(caught.value)
    return str(caught.value)


@given(circuit=circuits() | circuits(sums=3) | circuits(sums=1, guards=3))
def test_a_saved_circuit_comes_back_exactly(circuit, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "circuit.json"
    circuit.save(path)
    json.loads(path.read_text(), parse_constant=pytest.fail)
    loaded = load_circuit(path)
    assert (loaded.sensors, loaded.actions, loaded.guards) == (circuit.sensors, circuit.actions, circuit.guards)
    np.testing.assert_array_equal(loaded.bit_thresholds, circuit.bit_thresholds, strict=True)
    observations = np.random.default_rng(0).normal(size=(200, len(circuit.sensors)))
    np.testing.assert_array_equal(loaded.predict(observations)[0], circuit.predict(observations)[0], strict=True)
    assert circuit_text(loaded) == path.read_text()


def test_a_threshold_that_rounds_twice_survives(tmp_path):
    circuit = random_circuit(0, sensors=1, thermometer_bits=3)
    thresholds = np.array([0x15AE43FC, 0x15AE43FD, 0x15AE43FE], dtype=np.uint32).view(np.float32)
    dataclasses.replace(circuit, bit_thresholds=thresholds).save(tmp_path / "c.json")
    np.testing.assert_array_equal(load_circuit(tmp_path / "c.json").bit_thresholds, thresholds)


def test_version_1_still_opens_and_needs_no_torch():
    # In the fixture LUT 0 is (angle >= 0) AND (speed >= 1), LUT 1 is angle >= 0.5, and the torque counts both.
    program = (
        "import sys, hw_export; circuit = hw_export.load_circuit(sys.argv[1]);"
        "print(circuit.predict([[-1, 9], [0, 1], [0.5, 1], [0.5, 0.99]])[0].ravel().tolist(), 'torch' in sys.modules)"
    )
    result = subprocess.run([sys.executable, "-c", program, FIXTURE], capture_output=True, text=True, check=True)
    assert result.stdout.strip() == "[-2.0, 0.0, 2.0, 0.0] False"


@pytest.mark.parametrize("fixture", [FIXTURE, WITH_SUMS, WITH_GUARDS])
def test_every_version_is_written_as_the_current_one_with_its_checksum(fixture):
    """A flashed board reports a digest of that checksum."""
    stored, written = json.loads(fixture.read_text()), json.loads(circuit_text(load_circuit(fixture)))
    assert written == {"codes": [], "sums": [], "guards": [], "registers": []} | stored | {"format_version": 4}


def test_version_2_opens():
    # The codes are floor(4 * goal) + 4 within 0 to 7, and how many of -0.5, 0.1 and 0.5 the angle reaches.
    circuit = load_circuit(WITH_SUMS)
    observations = np.array([[-9, 9], [0, 0], [0.25, -0.6], [0.24, 0.1], [np.inf, np.nan]], dtype=np.float32)
    assert circuit.sum_values(observations).ravel().tolist() == [-6, 2, 5, 0, 7]
    assert circuit.predict(observations)[0].ravel().tolist() == [-2, 0, 2, -2, 2]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("[1,0,-2]", "[1,0,-3]", "checksum"),
        ('"step":0.25', '"step":0.5', "checksum"),
        ('"step":0.25', '"step":-0.25', "fall"),
        ('"bits":3', '"bits":99', "codes[0].bits"),
        ("[-0.5,0.1,0.5]", "[-0.5,0.1]", "2 edges"),
        ('"sensor":1,"edges"', '"sensor":0,"edges"', "two codes"),
        ("[1,0,-2]", "[2,0,-2]", "multiple of a code"),
        ("[1,0,-2]", "[1,0,0]", "weight of 0"),
        ("[1,0,-2]", "[1,0,0.5]", "sums[0].terms[1][2]"),
        ("[1,0,-2]", "[1,-1,-2]", "shift"),
        ("[1,0,-2]", "[1,0,9000000]", "2**24"),
        ("[1,4]", "[1,4.5]", "whole number"),
        ('"sum":0', '"sum":-1', "no sensor or sum"),
        ('"sum":0', '"sensor":2', "no sensor or sum"),
    ],
)
def test_damage_to_sums_is_named(tmp_path, old, new, cause):
    assert old in WITH_SUMS.read_text()
    assert cause in refusal(write(tmp_path, WITH_SUMS.read_text().replace(old, new)))


def test_version_3_opens():
    # Version 2's circuit, with a torque up to 0.1 from a goal of 0.2 on, and at least -1 while the sum is -6 to -1.
    circuit = load_circuit(WITH_GUARDS)
    observations = np.array([[-9, 9], [0, 0], [0.25, -0.6], [0.24, 0.1], [0.19, -0.6]], dtype=np.float32)
    assert circuit.predict(observations)[0].ravel().tolist() == [
        -1,
        0,
        np.nextafter(np.float32(0.1), 0, dtype="f"),
        -2,
        2,
    ]
    assert circuit.guarded(observations).tolist() == [True, False, True, False, False]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"low":0.2', '"low":0.3', "checksum"),
        ('"high":0.1', '"high":0.2', "checksum"),
        ('"high":0.1', '"hihg":0.1', "unknown field `hihg`"),
        ('"guards"', '"gaurds"', "missing required field `guards`"),
        ('"low":0.2', '"low":NaN', "out of order"),
        ('"sensor":0,"low"', '"sensor":2,"low"', "no sensor or sum"),
        ('"low":-6.0', '"low":-6.5', "whole number"),
        ('"action":0,"low":-1.0', '"action":1,"low":-1.0', "does not exist"),
        ('"low":"-inf","high":0.1', '"low":0.1,"high":0.1', "no float32 value"),
        ('"low":"-inf","high":0.1', '"choices":[0]', "continuous"),
    ],
)
def test_damage_to_guards_is_named(tmp_path, old, new, cause):
    assert old in WITH_GUARDS.read_text()
    assert cause in refusal(write(tmp_path, WITH_GUARDS.read_text().replace(old, new)))


@pytest.mark.parametrize("fixture", [FIXTURE, WITH_SUMS, WITH_GUARDS])
def test_a_tool_may_write_every_number_as_a_float(tmp_path, fixture):
    document = json.loads(fixture.read_text(), parse_int=float)
    assert circuit_text(load_circuit(write(tmp_path, document))) == circuit_text(load_circuit(fixture))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_an_editor_may_reformat_the_file(tmp_path, encoding):
    document = json.loads(FIXTURE.read_text(), parse_float=lambda s: int(x) if (x := float(s)).is_integer() else x)
    document["sensors"][0]["name"] = "θ"
    text = json.dumps(document, indent=4, sort_keys=True, ensure_ascii=False).replace("\n", "\r\n")
    (tmp_path / "no_suffix").write_bytes(text.encode(encoding))
    assert load_circuit(tmp_path / "no_suffix").sensors[0].name == "θ"


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"format_version": 1', '"format_version": 5', "newer"),
        ('"format_version": 1', '"format_version": "1"', "format_version"),
        ("sb3-dwc-circuit", "other", "not a circuit"),
        ('"tables":["8"', '"tables":["9"', "checksum"),
        ('"tables":["8"', '"tables":["-8"', "layers[0].tables[0]"),
        ('"pins":[1,', '"pins":[6,', "pin outside"),
        ('"pins":[1,', '"pins":[4294967297,', "layers[0].pins[0]"),
        ('"pins":[1,', '"pins":[1.5,', "layers[0].pins[0]"),
        ('"pins":[1,', f'"pins":[{10**30},', "layers[0].pins[0]"),
        ('"pins":[1,', '"pins":[', "3 pins"),
        ('"bits":[0,1]', '"bits":[0,2]', "outside the last layer"),
        ('"offset":0', '"offset":1', "too short"),
        ("[-2.0,0.0", "[NaN,0.0", "NaN"),
        ("0.0,0.5]", "0.0,NaN]", "NaN"),
        ('"shape":[2]', '"shape":[99999999999]', "shape"),
        ('"groups":[0]', '"groups":[-1]', "no such group"),
        ('"float32"', '"object"', "action_dtype"),
        ('"layers"', '"layer"', "missing required field `layers`"),
    ],
)
def test_damage_is_named(tmp_path, old, new, cause):
    assert old in FIXTURE.read_text()
    assert cause in refusal(write(tmp_path, FIXTURE.read_text().replace(old, new)))


@pytest.mark.parametrize("text", ["", "[]", "[" * 100_000, FIXTURE.read_text()[:300], '{"a": ' + "9" * 9000 + "}"])
def test_what_is_no_circuit_is_refused(tmp_path, text):
    refusal(write(tmp_path, text))


@pytest.mark.parametrize("depth", [101, 500, 950, 990, 100_000])
@pytest.mark.parametrize(("opening", "closing"), [("[", "]"), ('{"a":', "}")])
def test_deep_metadata_is_refused(tmp_path, depth, opening, closing):
    nested = '{"env_kwargs":' + opening * depth + "1" + closing * depth + "}"
    assert "nests" in refusal(write(tmp_path, FIXTURE.read_text().replace('"metadata": {}', f'"metadata": {nested}')))


def test_sizes_past_the_limits_are_refused(tmp_path):
    document = json.loads(FIXTURE.read_text())
    document["layers"][0]["tables"] = ["0"] * (LIMITS["LUTs"] + 1)
    assert "limit of 262,144" in refusal(write(tmp_path, document))
    with open(tmp_path / "circuit.json", "wb") as file:
        file.truncate(MAX_BYTES + 1)
    assert "32 MiB" in refusal(tmp_path / "circuit.json")


@given(data=st.data())
def test_any_wrong_field_is_refused_or_runs(data, tmp_path_factory):
    path = tmp_path_factory.mktemp("wrong")
    for _ in range(20):
        document = node = json.loads(data.draw(st.sampled_from([FIXTURE, WITH_SUMS, WITH_GUARDS])).read_text())
        del document["checksum"]
        while True:
            key = data.draw(st.sampled_from(list(node) if isinstance(node, dict) else range(len(node))))
            if not (isinstance(node[key], dict | list) and node[key] and data.draw(st.integers(0, 4))):
                break
            node = node[key]
        node[key] = data.draw(st.sampled_from([None, True, -1, 0, 7, 2**70, 1e400, "x", [], [[]], {}, [{}]]))
        try:
            circuit = load_circuit(write(path, document))
        except ExportError:
            continue
        values = np.ones((3, 2))
        assert circuit.clamp(values, circuit.head(circuit.popcounts(circuit.thermometer(values)))).shape == (3, 1)
