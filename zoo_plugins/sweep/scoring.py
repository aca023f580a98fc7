"""Scoring a trained run's final and best checkpoints, a DWC as its exported circuit."""

from dataclasses import replace
from typing import Any

from huggingface_sb3 import EnvironmentName

from hw_export import Circuit, load_circuit
from hw_export.sources.models.run_folder import find_run
from zoo_plugins.evaluation.bench import Bench
from zoo_plugins.evaluation.subjects import open_run
from zoo_plugins.sweep.folder import RunFolder, RunSpec

SCORING_SEED = 2_000_000


def score(run: RunFolder, spec: RunSpec) -> None:
    """Write final.json and best.json, which are circuits, and then result.json."""
    trained = run.read("trained")
    name, scoring = EnvironmentName(spec.env), spec.scoring
    result: dict[str, Any] = {"scoring": scoring}
    for which, model in (("final", f"{name}.zip"), ("best", "best_model.zip")):
        subject = open_run(find_run(run.path / model, trust=True), spec.task)
        if isinstance(subject.policy, Circuit):
            subject.policy.save(run.path / f"{which}.json")
            subject = replace(subject, policy=load_circuit(run.path / f"{which}.json"))
        if which == "best" and trained["best_steps"] == trained["steps"]:
            result["best"] = result["final"]
            continue
        bench = Bench(subject, workers=1, side_by_side=True)
        words = bench.interface(scoring["obs_bits"])
        result[which] = bench.play(scoring["episodes"], SCORING_SEED, 0.0, words).as_dict()
        if which == "final":
            result["noise"] = [
                bench.play(scoring["episodes"], SCORING_SEED, sigma, words).as_dict() for sigma in scoring["noise"]
            ]
    run.write("result", result)
