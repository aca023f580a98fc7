"""The manual's three-seed table shows the recorded runs, and those are runs of the presets that ship."""

import re
from pathlib import Path

import numpy as np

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


def test_the_table_shows_every_record():
    page = (ROOT / "docs/results.md").read_text(encoding="utf-8")
    for (_, env), variants in grouped(gather(RECORDS, planned_runs())).items():
        returns = [run.mean("final") for run in variants["dwc"] if run.result]
        quartiles = np.quantile(returns, [0.5, 0.25, 0.75]) if len(returns) == 3 else []
        cells = re.search(rf"^\| {env} \|[^|]*\|([^|]*\|[^|]*)\|", page, re.M)[1]
        assert re.findall(r"\d+(?:,\d{3})*", cells) == [f"{value:,.0f}" for value in [*returns, *quartiles]]
