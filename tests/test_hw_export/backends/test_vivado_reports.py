"""The report reader, on invented figures in the layout of Vivado's reports."""

import json

import pytest

from hw_export.errors import ExportError
from hw_export.vivado import read_reports
from hw_export.vivado.__main__ import main

HEADER = """\
------------------------------------------------------------------------------------
| Tool Version : Vivado v.2022.2 (lin64) Build 3671981 Fri Oct 14 04:59:54 MDT 2022
| Command      : report
| Design       : dwc_top
| Device       : xc7a15tfgg484-1
| Speed File   : -1
| Design State : Routed
------------------------------------------------------------------------------------
"""
UTILIZATION = """
Table of Contents
-----------------
1. Slice Logic
3. Memory
4. DSP

1. Slice Logic
--------------

+-------------------------+------+-------+------------+-----------+-------+
|        Site Type        | Used | Fixed | Prohibited | Available | Util% |
+-------------------------+------+-------+------------+-----------+-------+
| Slice LUTs              | 1300 |     0 |          0 |     10400 | 12.50 |
|   LUT as Logic          | 1288 |     0 |          0 |     10400 | 12.38 |
|   LUT as Memory         |   12 |     0 |          0 |      9600 |  0.13 |
| Slice Registers         |  416 |     0 |          0 |     20800 |  2.00 |
|   Register as Flip Flop |  416 |     0 |          0 |     20800 |  2.00 |
| F7 Muxes                |   36 |     0 |          0 |     16300 |  0.22 |
+-------------------------+------+-------+------------+-----------+-------+

3. Memory
---------

+-------------------+------+-------+------------+-----------+-------+
|     Site Type     | Used | Fixed | Prohibited | Available | Util% |
+-------------------+------+-------+------------+-----------+-------+
| Block RAM Tile    |  1.5 |     0 |          0 |        25 |  6.00 |
|   RAMB36/FIFO*    |    0 |     0 |          0 |        25 |  0.00 |
|   RAMB18          |    3 |     0 |          0 |        50 |  6.00 |
|     RAMB18E1 only |    3 |       |            |           |       |
+-------------------+------+-------+------------+-----------+-------+

4. DSP
------

+-----------+------+-------+------------+-----------+-------+
| Site Type | Used | Fixed | Prohibited | Available | Util% |
+-----------+------+-------+------------+-----------+-------+
| DSPs      |    2 |     0 |          0 |        45 |  4.44 |
+-----------+------+-------+------------+-----------+-------+
"""
COLUMNS = [f"{w}(ns)|{t}(ns)|{t} Failing Endpoints|{t} Total Endpoints" for w, t in [("WNS", "TNS"), ("WHS", "THS")]]
COLUMNS = "|".join([*COLUMNS, "WPWS(ns)|TPWS(ns)|TPWS Failing Endpoints|TPWS Total Endpoints"]).split("|")
FIGURES = ["1.234", "0.000", "0", "452", "0.105", "0.000", "0", "416", "4.500", "0.000", "0", "417"]
SUMMARY = "\n".join(
    "".join(f"{cell:>{max(11, len(name))}}  " for cell, name in zip(row, COLUMNS, strict=True))
    for row in (COLUMNS, ["-" * len(name) for name in COLUMNS], FIGURES)
)
TIMING = f"""
------------------------------------------------------------------------------------------------
| Design Timing Summary
| ---------------------
------------------------------------------------------------------------------------------------

{SUMMARY}


All user specified timing constraints are met.


------------------------------------------------------------------------------------------------
| Clock Summary
| -------------
------------------------------------------------------------------------------------------------

Clock  Waveform(ns)       Period(ns)      Frequency(MHz)
-----  ------------       ----------      --------------
clk    {{0.000 5.000}}      10.000          100.000         \n

Clock             WNS(ns)      TNS(ns)  TNS Failing Endpoints  TNS Total Endpoints
-----             -------      -------  ---------------------  -------------------
clk                 7.777        0.000                      0                  416
"""
POWER = """
1. Summary
----------

+--------------------------+--------------+
| Total On-Chip Power (W)  | 0.125        |
| Design Power Budget (W)  | Unspecified* |
| Power Budget Margin (W)  | NA           |
| Dynamic (W)              | 0.054        |
| Device Static (W)        | 0.071        |
| Confidence Level         | Medium       |
+--------------------------+--------------+
"""


@pytest.fixture
def write(tmp_path):
    def write(*changes, encoding="utf-8"):
        manifest = {"format": "sb3-dwc-export", "format_version": 1, "top": "dwc_top", "latency": 3}
        (tmp_path / "manifest.json").write_text(json.dumps(manifest))
        (tmp_path / "vivado" / "reports").mkdir(parents=True, exist_ok=True)
        for name, body in (("utilization", UTILIZATION), ("timing", TIMING), ("power", POWER)):
            text = HEADER + body
            for old, new in changes:
                assert old in HEADER + UTILIZATION + TIMING + POWER
                text = text.replace(old, new)
            (tmp_path / "vivado" / "reports" / f"{name}.rpt").write_bytes(text.encode(encoding))
        return tmp_path

    return write


def test_the_papers_columns(write, capsys):
    folder = write()
    assert main([str(folder), "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == {
        "tool": "Vivado v.2022.2",
        "part": "xc7a15tfgg484-1",
        "luts": 1300,
        "ffs": 416,
        "bram": 1.5,
        "dsp": 2,
        "latency_cycles": 3,
        "latency_us": 0.03,
        "clock_mhz": 100,
        "setup_slack_ns": 1.234,
        "hold_slack_ns": 0.105,
        "timing_met": True,
        "power_w": 0.125,
        "dynamic_power_w": 0.054,
        "actions_per_second": 1e8,
        "energy_per_action_nj": pytest.approx(1.25),
    }
    assert main([str(folder / "vivado" / "reports")]) == 0
    assert "1.25 nJ" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("changes", "encoding"),
    [
        ([("Slice LUTs ", "CLB LUTs*"), ("Slice Registers", "CLB Registers")], "utf-8"),
        ([(" Prohibited |", ""), ("          0 |", "")], "utf-8"),
        ([("0.125        |", "0.125 (Junction temp exceeded!) |")], "utf-8"),
        ([("\n", "\r\n"), (": report", ": report -file C:/Users/Zoë/a.rpt")], "cp1252"),
        ([("0.125", "0,125"), ("1.234", "1,234")], "utf-16"),
    ],
)
def test_other_families_versions_and_systems(write, changes, encoding):
    expected = read_reports(write())
    assert read_reports(write(*changes, encoding=encoding)) == expected


@pytest.mark.parametrize("slack", ["1.234", "0.105", "4.500"])
def test_any_negative_slack_is_a_failure(write, capsys, slack):
    assert main([str(write((" " + slack, "-" + slack)))]) == 1
    assert "NOT MET" in capsys.readouterr().out


def test_a_missing_hold_check_and_the_wrappers_cycle(write):
    result = read_reports(write(("0.105", "   NA"), (": dwc_top", ": dwc_top_axis")))
    assert result.timing_met and result.hold_slack_ns is None and result.latency_cycles == 4


def test_missing_cut_and_untimed_reports_are_named(write, capsys):
    with pytest.raises(ExportError, match="times no path"):
        read_reports(write(("1.234", "   NA")))
    folder = write()
    power = folder / "vivado" / "reports" / "power.rpt"
    power.write_text(power.read_text().partition("25 ")[0])
    with pytest.raises(ExportError, match=r"power\.rpt does not give Total On-Chip Power"):
        read_reports(folder)
    power.unlink()
    assert main([str(folder)]) == 1
    assert "power.rpt is missing" in capsys.readouterr().err
    with pytest.raises(ExportError, match="no manifest"):
        read_reports(folder / "nowhere")


def test_energy_comes_with_its_rate(write):
    result = read_reports(write())
    static_w = result.power_w - result.dynamic_power_w
    assert static_w > 0 and result.energy_nj(1000) == pytest.approx(static_w * 1e6, rel=1e-3)
    assert f"nJ at that throughput, and at least {static_w * 1000:.3g} uJ at 1,000 actions/s" in result.summary()
