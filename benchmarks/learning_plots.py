"""Draw the learning curves and the ablations of docs/results.md, from the records in benchmarks/results/.

python benchmarks/learning_plots.py
"""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from zoo_plugins.sweep import plots
from zoo_plugins.sweep.folder import SweepFolder
from zoo_plugins.sweep.plan import plan
from zoo_plugins.sweep.study import read_study
from zoo_plugins.sweep.tables import Outcome, gather

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "benchmarks" / "results"
PANELS = {"width": ("results-width.yml", "LUTs in a layer"), "lut_inputs": ("results-pins.yml", "Pins of a LUT")}


def recorded(folder: str, studies: str) -> list[Outcome]:
    specs = [spec for study in sorted(ROOT.glob(f"studies/{studies}")) for spec in plan(read_study(study))]
    return gather(SweepFolder(RESULTS / folder), sorted(specs, key=lambda spec: spec.env))


def ablations() -> Figure:
    figure, papers = Figure(figsize=(9, 3.8), layout="constrained"), pd.read_csv(RESULTS / "paper-ablations.csv")
    for axes, (option, (study, title)) in zip(figure.subplots(1, 2, sharey=True), PANELS.items(), strict=True):
        paper, runs = papers[papers.option == option], recorded("ablations", study)
        axes.plot(
            paper.value, paper["median"], "s--", color="0.4", label="The paper: median and quartiles of ten seeds"
        )
        axes.fill_between(paper.value, paper.q25, paper.q75, color="0.4", alpha=0.15, linewidth=0)
        values, returns = zip(*((run.spec.options[option], run.mean("final")) for run in runs), strict=True)
        axes.plot(values, returns, "o-", color="#1f5fa8", label="This package: one seed")
        axes.set(xscale="log" if option == "width" else "linear", xlabel=title, ylim=(0, 12_000))
        axes.set_xticks(paper.value, [f"{value:,}" for value in paper.value])
        axes.minorticks_off()
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        axes.grid(alpha=0.25)
    figure.axes[0].set_ylabel("Return on HalfCheetah-v4")
    figure.axes[0].legend(loc="lower right", frameon=False)
    return figure


if __name__ == "__main__":
    curves = plots.figures(recorded("sac", "results-sac*.yml"), {})["learning-curves.png"]
    (ROOT / "docs" / "learning-curves.png").write_bytes(curves)
    ablations().savefig(ROOT / "docs" / "ablations.png", dpi=100)
