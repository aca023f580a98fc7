"""Write docs/results.md from the figures in benchmarks/results/ and the prose in results.md.j2."""

import csv
import json
import re
from decimal import Decimal
from pathlib import Path
from statistics import mean, median

import jinja2
from generated_page import ROOT, write_or_check
from ruamel.yaml import YAML

DATA = ROOT / "benchmarks" / "results"
NUMBER = r"-?\d+(?:\.\d+)?"
Row = dict[str, str]


def read(name: str) -> list[Row]:
    return list(csv.DictReader((DATA / f"{name}.csv").read_text(encoding="utf-8").splitlines()))


def sac() -> list[Row]:
    """From the sweep's own records."""
    rows = []
    for paper in read("paper-sac"):
        runs = sorted((DATA / "sac/runs/sac" / paper["task"] / "dwc").iterdir())
        returns = [json.loads((run / "result.json").read_bytes())["final"]["mean"] for run in runs]
        seconds = mean(json.loads((run / "trained.json").read_bytes())["cpu_seconds"] for run in runs)
        rows.append(
            {
                "Task": paper["task"],
                "Width": paper["width"],
                "Three seeds": ";".join(f"{value:.0f}" for value in returns),
                "Median": f"{median(returns):.0f}",
                "Minutes": f"{seconds / 60:.0f}",
                "The paper's DWC": paper["median"],
                "Its quartiles": f"{cell(paper['q25'])} to {cell(paper['q75'])}",
                "Its float SAC": paper["float"],
            }
        )
    return rows


def ablations() -> list[Row]:
    rows = []
    for paper in read("paper-ablations"):
        option, value = paper["option"], paper["value"]
        for result in DATA.glob(f"ablations/runs/sac/*/{option}={value}/*/result.json"):
            shape = {"Width": value, "Pins": "6"} if option == "width" else {"Width": "1024", "Pins": value}
            ours = json.loads(result.read_bytes())["final"]["mean"]
            rows.append(shape | {"Return": f"{ours:.0f}", "The paper's median": paper["median"]})
    return rows


def shipped(paper_shape: bool) -> list[Row]:
    """The circuits of pretrained/, from the tables that benchmarks/size_plot.py draws."""
    papers = {row["task"]: row for row in read("paper") if row["name"] == "dwc"}
    rows = []
    for ours in read("dwc"):
        if ours["name"].endswith("-256") == paper_shape:
            row = {"Circuit": ours["name"], "Return": ours["return"], "LUTs": ours["luts"], "Cycles": ours["cycles"]}
            if paper_shape:
                paper = papers[ours["task"]]
                row |= {"MHz": ours["mhz"], "The paper's return": paper["return"], "Its LUTs": paper["luts"]}
            rows.append(row)
    return rows


def designed() -> list[Row]:
    """Each task's seeds in one row, from the rows that benchmarks/design.py prints."""
    rows, records, mpc = [], read("design"), {own["task"]: float(own["return"]) for own in read("design-mpc")}
    for task in dict.fromkeys(own["task"] for own in records):
        runs = [own for own in records if own["task"] == task and own["seed"]]
        pid = next((float(own["return"]) for own in records if own["task"] == task and not own["seed"]), 0)
        returns = [float(own["return"]) for own in runs]
        rows.append(
            {
                "Task": task,
                "Budget": runs[0]["budget"],
                "LUTs": ";".join(own["luts"] for own in runs),
                "Winner": " or ".join(sorted({own["controller"] for own in runs})),
                "Return": ";".join(f"{own:#.3g}".rstrip(".") for own in returns),
                "Cost over the PID's": ";".join(f"{own / pid:.2f}" for own in returns if pid),
                "An MPC's": f"{mpc[task] / pid:.2f}" if task in mpc else "",
                "Seconds": ";".join(f"{float(own['wall_seconds']):.0f}" for own in runs),
                "Of a core": ";".join(f"{float(own['processor_seconds']):.0f}" for own in runs),
            }
        )
    return rows


def designed_at_rest() -> list[Row]:
    return [
        {
            "The converter at rest": f"Seed {own['seed']}" if own["seed"] else "The PID",
            "Offset in mV": f"{1000 * float(own['offset']):.2f}",
            "Ripple in mV": f"{1000 * float(own['ripple']):.1f}",
        }
        for own in read("design")
        if own["offset"]
    ]


DERIVED = {"sac": sac, "ablations": ablations, "budget": lambda: shipped(False), "paper-shape": lambda: shipped(True)}
DERIVED |= {"design": designed, "design-at-rest": designed_at_rest}


def cell(text: str) -> str:
    """Give numbers their thousands' commas and a true minus sign, and keep their digits."""
    if not re.fullmatch(rf"{NUMBER}(?:[;±]{NUMBER})*", text):
        return re.sub(r"(?<!\S)-[-\w=]+", r"`\g<0>`", text)
    text = re.sub(NUMBER, lambda number: f"{Decimal(number[0]):,}", text)
    return text.replace("-", "\N{MINUS SIGN}").replace(";", "; ").replace("±", " ± ")


def table(name: str, command: str, tools: str = "", machine: str = "") -> str:
    rows = DERIVED[name]() if name in DERIVED else read(name)
    rule = ["--:" if all(re.fullmatch(f"({NUMBER})?", row[key]) for row in rows) else "---" for key in rows[0]]
    header, *lines = (f"| {' | '.join(map(cell, row))} |" for row in [rows[0], *(row.values() for row in rows)])
    source = f"From `{command}`" + f" with {tools}" * bool(tools) + f", on {machine}" * bool(machine) + "."
    return "\n".join([header, f"|{'|'.join(rule)}|", *lines, "", source])


def page() -> str:
    sources = YAML(typ="safe").load(DATA / "sources.yml")
    prose = Path(__file__).with_name("results.md.j2").read_text(encoding="utf-8")
    template = jinja2.Template(prose, undefined=jinja2.StrictUndefined, keep_trailing_newline=True)
    text = template.render(table=lambda name: table(name, **sources.pop(name)))
    if sources:
        raise ValueError(f"results.md.j2 does not show these tables of sources.yml: {', '.join(sources)}.")
    return text


if __name__ == "__main__":
    write_or_check("docs/results.md", page)
