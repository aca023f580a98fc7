"""The boards that ship, and the file that describes another."""

import importlib
import re
from dataclasses import replace
from pathlib import Path

import pytest

from hw_export import ExportError
from hw_export.boards.description import load_board
from hw_export.cli import main

ROOT = Path(__file__).parents[3]
FILE = ROOT / "tests/data/board_v1.yml"
TEXT = FILE.read_text()


@pytest.mark.parametrize(
    ("name", "platform", "reset", "leds"),
    [
        ("icebreaker", "icebreaker.ICEBreakerPlatform", ("button", 0), (1, 0)),
        ("ulx3s", "ulx3s.ULX3S_85F_Platform", ("button_fire", 0), (0, 1)),
        ("tang-nano-9k", "tang_nano_9k.TangNano9kPlatform", ("button", 1), (0, 1)),
        ("arty-a7", "arty_a7.ArtyA7_35Platform", ("rst", 0), (0, 1)),
    ],
)
def test_the_pins_are_those_of_amaranth_boards(name, platform, reset, leds):
    module, _, kind = platform.partition(".")
    theirs, board = getattr(importlib.import_module(f"amaranth_boards.{module}"), kind), load_board(name)
    resources = {(resource.name, resource.number): resource for resource in theirs.resources}
    clock = resources[theirs.default_clk, 0]
    signals = {"clk": clock, "reset": resources[reset]} | {own.name: own for own in resources["uart", 0].ios}
    signals |= {"test_led": resources["led", leds[0]], "safe_led": resources["led", leds[1]]}
    for port in ("clk", "rx", "tx", "reset", "test_led", "safe_led"):
        pins, ours = signals[port].ios[0], board.pins[port]
        assert ([ours.site], ours.active_low, ours.is_input) == (list(pins.names), pins.invert, pins.dir == "i"), port
    assert board.clock_hz == clock.clock.frequency
    assert board.part.startswith(theirs.part if name == "tang-nano-9k" else theirs.device)


def test_a_file_of_version_1_is_read():
    board = load_board(FILE)
    assert (board.name, board.part, board.clock_hz, board.baud) == ("iCEstick", "iCE40HX1K-TQ144", 12_000_000, 115200)
    assert [(pin.port, pin.site, pin.active_low, pin.io_standard[-2:]) for pin in board.pins.values()] == [
        ("clk", "21", False, "33"),
        ("rx", "9", False, "33"),
        ("tx", "8", False, "33"),
        ("reset", "78", True, "33"),
        ("test_led", "95", False, "33"),
        ("safe_led", "99", False, "25"),
        ("high_0", "107", False, "33"),
    ]


def test_a_file_may_say_how_slow_its_bridge_is(tmp_path):
    (tmp_path / "b.yml").write_text(TEXT + "bridge_ms: 1.5\n")
    assert (load_board(FILE).bridge_ms, load_board(tmp_path / "b.yml").bridge_ms) == (16, 1.5)


def test_spelling_does_not_matter(tmp_path):
    typed = TEXT.replace("clock_mhz: 12", 'Clock-MHz: "12.0"').replace("rx: 9", "RX: 009").replace(": low", ": Low")
    (tmp_path / "b.yml").write_text(typed.replace("[107]", "107").replace("115200", "115_200"), encoding="utf-16")
    assert replace(load_board(tmp_path / "b.yml"), text=TEXT) == load_board(FILE)
    assert load_board("Tang_Nano 9K") == load_board("tangnano9k") == load_board("tang-nano-9k")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format_version: 1", "format_version: 2\nplls: 3", "line 1: .*format_version 1 only"),
        ("clock_mhz: 12", "clock: 12", "line 4: .*Did you mean clock_mhz"),
        ("clock_mhz: 12", "clock_mhz: 12000000", "line 4: .*in MHz"),
        ("clock_mhz: 12", "clock_mhz: 0", "line 4: .*1 to 1000"),
        ("clock_mhz: 12", "clock_mhz: .nan", "line 4: .*in MHz"),
        ("115200", "5000000", "line 5: .*cannot make 5,000,000 baud"),
        ("baud: 115200", "bridge_ms: -1", "line 5: .*0 to 1000"),
        ("115200", "0", "line 5: .*cannot make 0 baud"),
        ("iCE40HX1K-TQ144", "EP4CE22", "line 3: No bitstream"),
        ("iCE40HX1K-TQ144", "xc7a35t", "line 3: .*whole part"),
        ("iCE40HX1K-TQ144", "GW1NZ-LV1QN48C6/I5", "line 3: .*family: "),
        ("  tx: 8\n", "", "line 8: there is no tx"),
        ("tx: 8", "tx: 9", "line 11: pin 9 is given to both rx and tx"),
        ("tx: 8", "tx: '8]; exit'", "line 11: .*cannot be the pin"),
        ("tx: 8", "tx: [8, 7]", "line 11: .*cannot be the pin"),
        ("tx: 8", "tx: {pin: 8, active: low}", "line 11: .*'active' is unknown here"),
        ("active: low", "active: no", "line 12: .*low or high"),
        ("ice40_generic", "a; rm b", "line 7: .*cannot be the loader"),
        (TEXT, "", "lines of `field: value`"),
    ],
)
def test_a_mistake_is_named_with_its_line(tmp_path, old, new, message):
    (tmp_path / "b.yml").write_text(TEXT.replace(old, new))
    with pytest.raises(ExportError, match=message):
        load_board(tmp_path / "b.yml")


def test_a_board_may_have_another_chip_in_the_same_package():
    assert "--12k" in load_board("ulx3s", "LFE5U-12F-6BG381C").toolchain.router
    assert load_board("arty-a7", "XC7A100T-1CSG324C", 100).part == "XC7A100T-1CSG324C"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--bitstream", "needs pins"),
        ("--board icebraker", "Did you mean icebreaker"),
        ("--board mine.yml", "neither a known board nor a file"),
        ("--board icebreaker --clock-mhz 100", "12 MHz, not 100"),
        ("--board icebreaker --part ecp5", "another family or package"),
        ("--board arty-a7 --part xc7a15tfgg484-1", "another family or package"),
        ("--board arty-a7 --bitstream", "needs Vivado"),
    ],
)
def test_flags_that_contradict_the_board_write_nothing(tmp_path, capsys, monkeypatch, flags, message):
    monkeypatch.setenv("VIVADO", "no-such-program")
    assert main([str(ROOT / "examples/tiny.json"), "-o", str(tmp_path / "hw"), *flags.split()]) == 1
    assert re.search(message, capsys.readouterr().err) and not (tmp_path / "hw").exists()
