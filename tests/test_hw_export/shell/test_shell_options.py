"""From the options to words and cycles, and what the folder records."""

import json
import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from random_circuits import designs, random_circuit

from hw_export import ExportError, ExportWarning, export, load_circuit
from hw_export.circuit import Bound, Guard, Limit, Sensor
from hw_export.cli import main
from hw_export.ports import Interface, Port
from hw_export.ports.layout import build_interface
from hw_export.shell import ShellOptions, build_shell, design_checksum, folder_checksum, read_shell
from hw_export.shell.safe_action import check_safe_action, given_values

pytestmark = pytest.mark.filterwarnings("error::hw_export.ExportWarning")

TINY = Path(__file__).parents[3] / "examples" / "tiny.json"


def ranged(*ranges):
    circuit = random_circuit(0, widths=[30], actions=len(ranges), discrete=False, awkward=False)
    actions = [replace(own, low=low, high=high) for own, (low, high) in zip(circuit.actions, ranges, strict=True)]
    groups = [replace(g, table=np.linspace(*r, len(g.table))) for g, r in zip(circuit.groups, ranges, strict=True)]
    return replace(circuit, actions=tuple(actions), groups=tuple(groups))


THREE = ranged((-1, 1), (0, 10), (-1, float(np.float32(0.7))))
CHOICES = random_circuit(1, widths=[30], actions=1, discrete=True, awkward=False)


def shell_of(circuit=THREE, kind="int", interface=None, **options):
    return build_shell(circuit, interface or build_interface(circuit, kind), "top", 3, 50, ShellOptions(**options))


def checked(circuit=THREE, kind="int", interface=None, safe_action=None, overrides=()):
    shell = shell_of(circuit, kind, interface, safe_action=safe_action, overrides=overrides)
    given = given_values(circuit, shell.interface, safe_action)
    check_safe_action(circuit, shell.interface, shell.safe_words, given, overrides)
    return shell


@pytest.mark.parametrize(
    ("asked", "values"),
    [
        (None, [0, 0, 0]),
        (0.5, [0.5, 0.5, 0.5]),
        (["-1", "10", "0.7"], [-1, 10, 0.7]),
        (np.float32([0.25, 3, -1]), [0.25, 3, -1]),
        ({"action_1": 4, 0: -0.5}, [-0.5, 4, 0]),
        (["Action 2=-1", "1:2"], [0, 2, -1]),
    ],
)
def test_the_safe_action_is_given_in_the_environments_units(asked, values):
    assert checked(safe_action=asked).safe_action == pytest.approx(values, abs=2e-3)


def test_without_a_zero_the_user_is_asked():
    circuit = ranged((2, 5), (-3, -1), (-1, 1))
    with pytest.raises(ExportError, match=r"for 'action_0'; 'action_1':.*--safe-action"):
        checked(circuit)
    assert checked(circuit, safe_action={0: 2, 1: -3}).safe_action == pytest.approx([2, -3, 0])
    with pytest.raises(ExportError, match="Say what is safe"):
        checked(CHOICES)
    with pytest.raises(ExportError, match="Say what is safe"):
        checked(interface=build_interface(THREE, action_bits=1))


@pytest.mark.parametrize("kind", ["int", "bits"])
def test_a_discrete_safe_action_is_a_choice(kind):
    shell = checked(CHOICES, kind, safe_action=1)
    words = np.array([shell.safe_words])
    assert (CHOICES.head(words) if kind == "bits" else words).tolist() == [[1]]


def test_the_safe_action_follows_the_users_words():
    circuit = ranged((-1, 1))
    interface = replace(build_interface(circuit), outputs=(Port("pwm", 0, 8, False, -0.005, 0.5),))
    assert shell_of(circuit, interface=interface).safe_words == (100,)
    assert shell_of(circuit, interface=interface, safe_action={"pwm": 0.25}).safe_words == (50,)
    with pytest.raises(ExportError, match=r"span -0\.775 to 0\.5, which leaves out 1"):
        shell_of(circuit, interface=interface, safe_action=1)
    with pytest.warns(ExportWarning, match="is 1, since no word"):
        checked(circuit, "int", build_interface(circuit, action_bits=1), safe_action=0.2)


@pytest.mark.parametrize("region", [(), (Bound(0, -1, 1),)])
def test_a_guarded_rule_binds_the_safe_action_unless_the_user_names_it(region):
    circuit = replace(THREE, guards=(Guard("idle", region, (Limit(0, 0.3, 0.6),)),))
    for asked in None, 0, {1: 2}:
        with pytest.raises(ExportError, match="breaks the rule 'idle'"):
            checked(circuit, safe_action=asked, overrides=["other"])
    assert 0.3 <= checked(circuit, safe_action={0: 0.3}).safe_action[0] < 0.301
    assert checked(circuit, safe_action=0, overrides=["idle"]).safe_action[0] == 0
    with pytest.raises(ExportError, match="breaks the rule 'on'"):
        checked(replace(CHOICES, guards=(Guard("on", region, (Limit(0, choices=(1,)),)),)), safe_action=0)


def test_rounding_the_safe_action_breaks_no_rule():
    """No word stands for 0, and the nearest lies above it."""
    circuit = replace(THREE, guards=(Guard("ease", (Bound(0, 1),), (Limit(0, -1, 0),)),))
    interface = build_interface(circuit)
    outputs = replace(interface.outputs[0], scale=0.01, offset=0.004), *interface.outputs[1:]
    assert checked(circuit, interface=replace(interface, outputs=outputs)).safe_action[0] == pytest.approx(-0.006)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"safe_action": [0, 0]}, "has 2 values, but the circuit has 3"),
        ({"safe_action": []}, "has 0 values"),
        ({"safe_action": -0.5}, "outside the range of 'action_1'. Give a value from 0 to 10"),
        ({"safe_action": "nan"}, "not a finite number"),
        ({"safe_action": ["0,5"]}, "spaces between"),
        ({"safe_action": ["knee=0"]}, "no action 'knee'"),
        ({"safe_action": ["0=0", "action_0=1"]}, "second value"),
        ({"safe_action": ["0=0", "1"]}, "mixes"),
        ({"safe_action": 0.5, "circuit": CHOICES}, "no choice 0.5"),
        ({"safe_action": 7, "circuit": CHOICES}, "no choice 7"),
        ({"period_ms": -1}, "milliseconds"),
        ({"watchdog_ms": float("nan")}, "milliseconds"),
        ({"period_ms": 1e-6}, "0.05 cycles at 50 MHz"),
        ({"watchdog_ms": 6e-5}, "needs 5 to"),
        ({"watchdog_ms": 1e6}, "to 85899 ms"),
    ],
)
def test_what_cannot_be_built_is_refused(options, cause):
    with pytest.raises(ExportError, match=re.escape(cause)):
        shell_of(**options)


@pytest.mark.parametrize(
    ("options", "cycles", "caution"),
    [
        ({}, (0, 5_000_000), ""),
        ({"period_ms": 0.05, "watchdog_ms": 1}, (2500, 50_000), ""),
        ({"period_ms": 1000}, (50_000_000, 150_000_000), ""),
        ({"watchdog_ms": 0}, (0, 0), "watchdog is off"),
        ({"period_ms": 2, "watchdog_ms": 2}, (100_000, 100_000), "can fire before"),
        ({"period_ms": 2.5e-5}, (1, 5_000_000), "makes it 0.02 us"),
    ],
)
def test_times_become_cycles(options, cycles, caution):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        shell = shell_of(**options)
    assert (shell.period, shell.timeout) == cycles
    assert [caution in str(own.message) for own in caught] == [True] * bool(caution)


@given(designs(kinds=["int", "float32"]))
def test_a_reading_past_the_words_is_flagged_and_one_inside_is_not(design):
    circuit, interface = design
    shell = shell_of(circuit, interface=interface)
    if interface.kind == "float32":
        readings = np.float32([np.inf, -np.inf, np.nan, 0, 3e38, -1e-45])
        words = np.tile(readings.view(np.uint32)[:, None], len(circuit.sensors))
        assert (~np.isfinite(readings) == shell.saturated(words).T).all()
        return
    words = np.array([[*port.quantize([np.inf, -np.inf, np.nan]), port.lowest + 1] for port in interface.inputs]).T
    expected = [[port.bits > 1] * 3 + [False] for port in interface.inputs]
    assert shell.saturated(words).T.tolist() == expected


def test_a_discrete_sensors_own_values_are_not_saturated():
    circuit = replace(load_circuit(TINY), sensors=(Sensor("gear", 0, 2, 1, 1, True), Sensor("mode", 0, 3, 1, 1, True)))
    flags = shell_of(circuit).saturated(np.array([[0, 0], [2, 3], [3, 1]]))
    assert flags.tolist() == [[False, False], [False, False], [True, False]]


def test_a_thermometer_is_saturated_when_empty_or_full():
    circuit = load_circuit(TINY)
    bits = circuit.thermometer(np.float32([[-0.6, 0.1], [0.4, 1.0], [-0.5, -1.1]]))
    assert shell_of(circuit, "bits").saturated(bits).tolist() == [[True, False], [False, True], [False, True]]


def test_the_checksum_follows_the_circuit_and_its_words_but_not_their_names():
    interface = build_interface(THREE)

    def changed(side, **fields):
        ports = getattr(interface, side)
        return design_checksum(THREE, replace(interface, **{side: (replace(ports[0], **fields), *ports[1:])}))

    changes = {"scale": 0.5}, {"offset": 1e-9}, {"signed": False}, {"bits": 11}
    sums = [changed(side, **fields) for side in ("inputs", "outputs") for fields in changes]
    sums += [design_checksum(circuit, interface) for circuit in (THREE, ranged((-1, 1), (0, 10), (-1, 1)))]
    sums.append(design_checksum(THREE, Interface("float32", interface.inputs, interface.outputs)))
    assert len(set(sums)) == len(sums) and changed("inputs", name="other") == design_checksum(THREE, interface)


def test_the_folder_records_the_shell_and_its_readme_makes_it_again(tmp_path, monkeypatch, capsys):
    THREE.save(tmp_path / "three.json")
    monkeypatch.chdir(tmp_path)
    options = "--axi-lite --safe-action action_2=-1e-5 1=3 --period-ms 0.5 --watchdog-ms 20"
    assert main(["three.json", "-o", "hw", *options.split()]) == 0
    shell, fields = read_shell("hw"), json.loads(Path("hw/manifest.json").read_text())["shell"]
    assert (shell.period, shell.timeout) == (fields["period"], fields["timeout"]) == (50_000, 2_000_000)
    assert shell.safe_action == fields["safe_action"] == pytest.approx([0, 3, 0], abs=2e-3)
    assert f"32'h{folder_checksum('hw'):08x}" in Path("hw/rtl/dwc_top_shell.v").read_text()
    assert "samples every 0.5 ms, watchdog 20 ms" in capsys.readouterr().out

    monkeypatch.chdir("hw")
    assert main([".", "-o", "circuit_hw"]) == 0
    assert Path("circuit_hw/manifest.json").read_text() == Path("manifest.json").read_text()

    ranged((-1, 1), (0, 10), (-1, 1)).save("other.json")
    Path("other.json").replace("circuit.json")
    with pytest.raises(ExportError, match="does not belong"):
        folder_checksum(".")


def test_a_folder_without_a_shell_has_the_checksum_that_it_would_report(tmp_path):
    assert export(TINY, tmp_path).shell is None and not list(tmp_path.rglob("*shell*"))
    checksum = folder_checksum(tmp_path)
    assert export(TINY, tmp_path, watchdog_ms=5).shell.checksum == checksum


def test_a_manifest_without_a_usable_clock_is_refused(tmp_path):
    path = export(TINY, tmp_path, shell=True).folder / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"clock_mhz": 0}))
    with pytest.raises(ExportError, match="is damaged"):
        read_shell(tmp_path)
