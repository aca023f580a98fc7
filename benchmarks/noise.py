"""The paper's noise test on the circuits in pretrained/, as a table and a plot.

python benchmarks/noise.py -o noise.png
python benchmarks/noise.py -o noise.png --float Hopper-v4=rl-trained-agents/tqc/Hopper-v3_1
"""

import argparse
import re
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from hw_export.console.failures import run_command
from hw_export.files.atomic import atomic_file
from zoo_plugins import evaluate

LEVELS = (0.0, 0.1, 0.2, 0.3, 0.4, 0.5)
STYLES = {"width 256": {"color": "C0"}, "width 1024": {"color": "C1"}, "float": {"color": "0.3", "linestyle": "--"}}
Curves = dict[str, dict[str, np.ndarray]]  # by task and policy: [level, episode]


def measure(models: list[tuple[str, str, str]], episodes: int) -> Curves:
    print("| Task | Policy | " + " | ".join(f"{level:g}" for level in LEVELS) + " |\n|---|---|" + "--:|" * len(LEVELS))
    curves: Curves = {}
    for task, policy, path in models:
        returns = np.array([evaluate(path, task, episodes=episodes, noise=level).returns for level in LEVELS])
        curves.setdefault(task, {})[policy] = returns
        print(
            f"| {task} | {policy} | " + " | ".join(f"{mean:,.0f}" for mean in returns.mean(axis=1)) + " |", flush=True
        )
    return curves


def plot(curves: Curves) -> Figure:
    """Means over the episodes, with a band of one standard error."""
    figure, legend = Figure(figsize=(2.6 * len(curves), 3), layout="constrained"), {}
    for axes, (task, policies) in zip(figure.subplots(1, len(curves), squeeze=False)[0], curves.items(), strict=True):
        for policy, returns in policies.items():
            mean, error = returns.mean(axis=1), returns.std(axis=1) / np.sqrt(returns.shape[1])
            (legend[policy],) = axes.plot(LEVELS, mean, marker="o", markersize=4, **STYLES[policy])
            axes.fill_between(LEVELS, mean - error, mean + error, color=STYLES[policy]["color"], alpha=0.15, lw=0)
        axes.set(title=task, xlabel="observation noise", ylim=(0, None))
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set_ylabel("return")
    figure.legend(legend.values(), legend.keys(), loc="outside lower center", ncols=len(legend), frameon=False)
    return figure


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("-o", "--output", type=Path, required=True, help="the PNG to write")
    parser.add_argument("--episodes", type=int, default=20, help="for each point (default: 20)")
    parser.add_argument("--float", nargs="+", default=[], metavar="ENV=AGENT", help="float agents to show too")
    args = parser.parse_args()
    if args.output.exists():
        parser.error(f"{args.output} exists: remove it, or name another file")
    if not all("=" in pair for pair in args.float):
        parser.error("write each float agent as ENV=AGENT, such as Hopper-v4=logs/sac/Hopper-v4_1")
    circuits = (Path(__file__).parents[1] / "pretrained").glob("*-v4-[0-9]*.json")
    names = [(re.fullmatch(r"(.+)-(\d+)", path.stem), path) for path in circuits]
    models = [(name[1], f"width {name[2]}", str(path)) for name, path in names if name]
    models += [(pair.partition("=")[0], "float", pair.partition("=")[2]) for pair in args.float]
    models.sort(key=lambda model: (model[0], list(STYLES).index(model[1])))

    def run() -> int:
        figure = plot(measure(models, args.episodes))
        with atomic_file(args.output) as path:
            figure.savefig(path, format="png", dpi=100)
        return 0

    return run_command(parser.prog, run, ValueError)


if __name__ == "__main__":
    sys.exit(main())
