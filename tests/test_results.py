"""The manual's figures are the recorded ones, and the recorded runs are of the presets that ship."""

import csv
import re
from pathlib import Path
from statistics import median

from zoo_plugins.sweep.folder import SweepFolder
from zoo_plugins.sweep.plan import plan
from zoo_plugins.sweep.study import read_study
from zoo_plugins.sweep.tables import gather, grouped

ROOT = Path(__file__).parents[1]
RECORDS = SweepFolder(ROOT / "benchmarks/results/sac")


def planned_runs():
    return [spec for study in ROOT.glob("studies/results-sac*.yml") for spec in plan(read_study(study))]


def test_the_records_are_of_the_shipped_presets():
    planned = {RECORDS.run(spec).path: spec for spec in planned_runs()}
    recorded = [path.parent for path in RECORDS.path.rglob("result.json")]
    assert recorded and all(RECORDS.run(planned[path]).spec == planned[path] for path in recorded)


def medians():
    groups = grouped(gather(RECORDS, planned_runs()))
    return {env: median(run.mean("final") for run in variants["dwc"]) for (_, env), variants in groups.items()}


def read(name):
    return list(csv.DictReader((RECORDS.path.parent / f"{name}.csv").read_text(encoding="utf-8").splitlines()))


def test_the_page_shows_the_medians_that_a_sweep_reports():
    page = (ROOT / "docs/results.md").read_text(encoding="utf-8").partition("### SAC")[2].partition("\nFrom ")[0]
    shown = dict(re.findall(r"^\| (\S+-v4) \|[^|]*\|[^|]*\| (\S+) \|", page, re.M))
    assert shown and shown == {env: f"{value:,.0f}" for env, value in medians().items()}


def test_the_readme_has_its_three_figures_from_the_data():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    hopper = next(row for row in read("dwc") if row["name"] == "Hopper-v4-small")
    paper = next(row for row in read("paper-sac") if row["task"] == "HalfCheetah-v4")
    shares = sorted(row["Width 256"] for name in ("step-time", "step-time-slowest") for row in read(name))
    assert f"returns {int(hopper['return']):,} in {hopper['luts']} LUTs" in readme
    assert re.search(rf"{medians()['HalfCheetah-v4']:,.0f} on HalfCheetah, .* has {int(paper['median']):,}", readme)
    assert f"takes {shares[0]} to {shares[-1]} of" in readme


def test_the_readme_has_the_designs_and_the_guards_from_the_data():
    readme = " ".join((ROOT / "README.md").read_text(encoding="utf-8").split())
    pids = {row["task"]: float(row["return"]) for row in read("design") if not row["seed"]}
    runs = [row for row in read("design") if row["seed"] and row["task"] in pids]
    for is_converter, text in (True, "costs {:.2f} to {:.2f} of"), (False, "share is {:.2f} to {:.2f}."):
        shares = [float(row["return"]) / pids[row["task"]] for row in runs if bool(row["offset"]) == is_converter]
        assert text.format(min(shares), max(shares)) in readme
    assert f"at most {max(int(row['luts']) for row in runs if row['offset'])} LUTs" in readme
    assert f"take {next(row for row in read('plant-examples') if row['Plant'] == 'converter')['LUTs']} LUTs" in readme


def test_the_papers_returns_are_those_of_its_designs_with_12_bit_sensors():
    # As its table of end-to-end designs has them. The returns of its bare core belong to other counts of LUTs.
    pairs = [(int(row["luts"]), int(row["return"])) for row in read("paper") if row["name"] == "dwc"]
    assert pairs == [(3528, 4200), (2582, 6900), (2344, 3200), (6457, 5700), (2784, 4700)]
