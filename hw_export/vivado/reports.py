"""Reading Vivado's utilisation, timing and power reports into the columns of the paper's tables."""

import re
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from hw_export.axi import WRAPPER_CYCLES, WRAPPER_SUFFIX
from hw_export.errors import ExportError
from hw_export.files.text import decode, read_bytes
from hw_export.folder.manifest import read_manifest

_LARGEST_FILE = 64 << 20
# Some locales write a decimal comma.
_NUMBER = r"-?\d+(?:[.,]\d+)?"
_REBUILD = "Run `vivado -mode batch -source vivado/build.tcl` to its end."


@dataclass(frozen=True)
class VivadoResult:
    """A routed design. Power is Vivado's estimate for the whole chip, static power included, as in the paper.

    :param bram: In 36 Kb tiles; an 18 Kb block is half of one.
    :param hold_slack_ns: None if no path has a hold check.
    """

    tool: str
    part: str
    luts: int
    ffs: int
    bram: float
    dsp: int
    latency_cycles: int
    clock_mhz: float
    setup_slack_ns: float
    hold_slack_ns: float | None
    timing_met: bool
    power_w: float
    dynamic_power_w: float

    @property
    def latency_us(self) -> float:
        return self.latency_cycles / self.clock_mhz

    @property
    def actions_per_second(self) -> float:
        """The most that the design can give, which is one in every cycle."""
        return self.clock_mhz * 1e6

    @property
    def energy_per_action_nj(self) -> float:
        """At ``actions_per_second``, as in the paper. A slower loop pays more: see ``energy_nj``."""
        return self.energy_nj(self.actions_per_second)

    def energy_nj(self, actions_per_second: float) -> float:
        """Return the least energy per action at a slower rate: static power all the time, and one cycle's dynamic."""
        static_w = self.power_w - self.dynamic_power_w
        return (static_w / actions_per_second + self.dynamic_power_w / self.actions_per_second) * 1e9

    def as_dict(self) -> dict[str, Any]:
        derived = ("latency_us", "actions_per_second", "energy_per_action_nj")
        return asdict(self) | {name: getattr(self, name) for name in derived}

    def summary(self) -> str:
        verdict = "met" if self.timing_met else "NOT MET, so latency, throughput and energy do not hold"
        hold = "" if self.hold_slack_ns is None else f", hold slack {self.hold_slack_ns:.3f} ns"
        rows = {
            "LUTs": self.luts,
            "FFs": self.ffs,
            "BRAM": f"{self.bram:g}",
            "DSP": self.dsp,
            "Latency": f"{self.latency_us:.3g} us ({self.latency_cycles} cycles)",
            "Power": f"{self.power_w:.3f} W ({self.dynamic_power_w:.3f} W dynamic)",
            "Throughput": f"{self.actions_per_second:.3g} actions/s",
            "Energy/action": f"{self.energy_per_action_nj:.3g} nJ at that throughput, and at least "
            f"{self.energy_nj(1000) / 1000:.3g} uJ at 1,000 actions/s",
            "Timing": f"{verdict} (setup slack {self.setup_slack_ns:.3f} ns{hold})",
        }
        title = f"{self.tool}, {self.part}, {self.clock_mhz:g} MHz"
        return "\n".join([title, *(f"  {name:<14} {value}" for name, value in rows.items())])


def read_reports(folder: str | Path) -> VivadoResult:
    """Read what ``vivado/build.tcl`` wrote. ``folder`` is the export folder or one of its folders."""
    start = Path(folder).resolve()
    root = next((path for path in [start, *start.parents][:3] if (path / "manifest.json").is_file()), None)
    if root is None or not start.exists():
        raise ExportError(f"{folder} has no manifest.json. Give a folder written by sb3-dwc-export.")
    manifest = read_manifest(root / "manifest.json")
    if not isinstance(manifest.get("top"), str) or not isinstance(manifest.get("latency"), int):
        raise ExportError(f"{root / 'manifest.json'} is damaged: it gives no top and latency. Export again.")
    usage, timing, power = (
        _Report(root / "vivado" / "reports" / f"{n}.rpt") for n in ("utilization", "timing", "power")
    )

    slacks = timing.slacks()
    wrapped = usage.header("Design") == manifest["top"] + WRAPPER_SUFFIX
    return VivadoResult(
        tool=usage.header("Tool Version").split(" (")[0],
        part=usage.header("Device"),
        # 7-series reports say Slice, UltraScale ones CLB.
        luts=int(usage.cell("Slice LUTs", "CLB LUTs")),
        ffs=int(usage.cell("Slice Registers", "CLB Registers")),
        bram=usage.cell("Block RAM Tile"),
        dsp=int(usage.cell("DSPs")),
        latency_cycles=manifest["latency"] + WRAPPER_CYCLES * wrapped,
        clock_mhz=timing.clock_mhz(),
        setup_slack_ns=slacks["WNS"],
        hold_slack_ns=slacks.get("WHS"),
        timing_met=min(slacks.values()) >= 0 and "Timing constraints are not met" not in timing.text,
        power_w=power.cell("Total On-Chip Power (W)"),
        dynamic_power_w=power.cell("Dynamic (W)"),
    )


class _Report:
    def __init__(self, path: Path) -> None:
        if not path.is_file():
            raise ExportError(f"{path} is missing. {_REBUILD}")
        # Only ASCII is read, and the header's host and path may be in any code page.
        self.path, self.text = path, decode(read_bytes(path, _LARGEST_FILE))[0]

    def find(self, pattern: str, what: str) -> re.Match[str]:
        match = re.search(pattern, self.text, re.MULTILINE)
        if match is None:
            raise ExportError(f"{self.path} does not give {what}; it may be cut short. {_REBUILD}")
        return match

    def header(self, name: str) -> str:
        return self.find(rf"^\| {name} +: *(.*\S)", name)[1]

    def cell(self, *labels: str) -> float:
        """The first number of the first table row with one of these labels; a footnote mark may follow the label."""
        return _float(self.find(rf"^\| (?:{'|'.join(map(re.escape, labels))})\*? *\| *<?({_NUMBER}).*\|", labels[0])[1])

    def slacks(self) -> dict[str, float]:
        """The design's worst setup, hold and pulse width slacks, where they are numbers."""
        table = self.find(r"^ *(WNS\(ns\).*)\n[- ]+\n(.*)\n", "the design timing summary")
        row = dict(zip(re.split(r" {2,}", table[1].strip()), table[2].split(), strict=False))
        worst = {name: row.get(f"{name}(ns)", "") for name in ("WNS", "WHS", "WPWS")}
        slacks = {name: _float(text) for name, text in worst.items() if re.fullmatch(_NUMBER, text)}
        if "WNS" not in slacks:
            raise ExportError(f"{self.path} times no path. Check that vivado/timing.xdc was read.")
        return slacks

    def clock_mhz(self) -> float:
        pattern = rf"^Clock +Waveform\(ns\) +Period\(ns\) +Frequency\(MHz\) *\n[- ]+\n.*\}} +{_NUMBER} +({_NUMBER})\s"
        return _float(self.find(pattern, "the clock summary")[1])


def _float(text: str) -> float:
    return float(text.replace(",", "."))
