import csv
import json
import multiprocessing
import os
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.process import BaseProcess
from pathlib import Path

import numpy as np
import pytest
import yaml
from stable_baselines3 import SAC, HerReplayBuffer

from hw_export.files.tables import unguarded
from zoo_plugins import evaluate, load_agent, run_sweep
from zoo_plugins.cli import main
from zoo_plugins.sweep import checkpoints, tables
from zoo_plugins.sweep.folder import RunFolder, RunSpec
from zoo_plugins.sweep.scoring import SCORING_SEED
from zoo_plugins.sweep.training import SELECTION_SEED

RUN = RunFolder(Path("runs/study/runs/sac/Reach-v0/dwc/seed-0"))
REPORT = Path("runs/study/reports/study")
POLICY = {"lut_layers": [12], "thermometer_bits": 5, "net_arch": [8]}
SAC_SETTINGS = {"learning_starts": 20, "batch_size": 8, "train_freq": 10, "buffer_size": 200, "policy_kwargs": POLICY}
PPO_SETTINGS = {"n_steps": 10, "batch_size": 10, "n_epochs": 1, "normalize": True, "policy_kwargs": POLICY}


def write_study(**changes):
    study = {"envs": ["Reach-v0"], "steps": 100, "hyperparams": SAC_SETTINGS, "baseline": False}
    study |= {"eval_freq": 20, "eval_episodes": 2, "checkpoint_freq": 30, "episodes": 4}
    Path("study.yml").write_text(yaml.dump(study | changes))


def fault(kind, at):
    return {"fault": kind, "at": at, "marker": str(Path("marker").resolve())}


def sweep_in_a_process():
    process = multiprocessing.get_context("fork").Process(target=lambda: os._exit(main(["sweep", "study.yml"])))
    process.start()
    process.join()
    return process.exitcode


def rows():
    return list(csv.DictReader((REPORT / "results.csv").read_text().splitlines()))


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr("zoo_plugins.sweep.plots.figures", lambda *_: {})


def test_a_sweep_scores_exported_circuits_beside_a_baseline(cli):
    write_study(seeds=2, grid={"width": [6, 12]}, baseline={}, noise=[0.5])
    status, table, _ = cli("sweep", "study.yml", "-j", 2)
    assert status == 0
    assert [(row["policy"], row["seed"]) for row in rows()] == [
        (policy, seed) for seed in "01" for policy in ("width=6", "width=12", "float")
    ]
    for row in rows()[:3]:
        run = Path("runs/study/runs/sac/Reach-v0", row["policy"], "seed-0")
        final, best = ("Reach-v0.zip", "best_model.zip") if row["policy"] == "float" else ("final.json", "best.json")
        assert float(row["final"]) == evaluate(run / final, episodes=4, seed=SCORING_SEED).mean
        assert float(row["best"]) == evaluate(run / best, episodes=4, seed=SCORING_SEED).mean
        assert float(row["noise_0.5"]) == evaluate(run, episodes=4, seed=SCORING_SEED, noise=0.5).mean
        curve = dict(RunFolder(run).read("trained")["curve"])
        assert list(curve) == [20, 40, 60, 80, 100] and int(row["best_steps"]) == max(curve, key=curve.get)
        assert evaluate(run / best, episodes=2, seed=SELECTION_SEED).mean == max(curve.values())
        assert float(row["core_hours"]) > 0 and not list(run.glob("*checkpoint*"))
    finals = [float(row["final"]) for row in rows() if row["policy"] == "width=6"]
    assert "{:.3g} [{:.3g}, {:.3g}]".format(*np.quantile(finals, [0.5, 0.25, 0.75])) in table
    for name in ("learning-curves.png", "ablation-width.png", "noise.png"):
        assert (REPORT / name).read_bytes().startswith(b"\x89PNG") and name in (REPORT / "results.md").read_text()


def test_evaluating_and_checkpointing_leave_training_as_the_zoo_has_it(cli, zoo, no_plots):
    write_study(seeds=[5])
    cli("sweep", "study.yml")
    run = RUN.path.with_name("seed-5")
    zoo(f"--algo sac --env Reach-v0 --seed 5 --eval-freq -1 --conf-file {run / 'hyperparams.yml'}")
    assert evaluate("logs/sac/Reach-v0_1", episodes=9) == evaluate(run, episodes=9)


def test_finished_runs_are_kept_as_the_study_grows(cli, no_plots):
    write_study()
    cli("sweep", "study.yml")
    model = RUN.path / "Reach-v0.zip"
    written = model.stat().st_mtime_ns
    write_study(seeds=2, noise=[0.2], obs_bits=3)
    assert cli("sweep", "study.yml")[0] == 0
    assert model.stat().st_mtime_ns == written and all(row["noise_0.2"] for row in rows())
    assert float(rows()[0]["final"]) == evaluate(model, episodes=4, seed=SCORING_SEED, obs_bits=3).mean
    write_study(seeds=2, obs_bits=3)
    assert ": 2 of " in cli("sweep", "study.yml")[2] and "noise_0.2" not in rows()[0]
    write_study(hyperparams={**SAC_SETTINGS, "batch_size": 9})
    status, _, error = cli("sweep", "study.yml")
    assert status == 1 and "batch_size: 8, but the study now gives 9" in error


@pytest.mark.parametrize("algo, settings", [("sac", SAC_SETTINGS), ("ppo", PPO_SETTINGS)])
def test_a_killed_sweep_resumes_from_its_last_checkpoint(cli, no_plots, monkeypatch, algo, settings):
    run = RunFolder(Path(str(RUN.path).replace("sac", algo)))
    write_study(algos=[algo], hyperparams=settings)
    rename = Path.rename

    def kill_the_sweep(draft, target):
        """At the worst moment: the third checkpoint is written, but not yet in place."""
        if Path(target).name == "checkpoint-90":
            os.kill(os.getppid(), signal.SIGKILL)
            signal.pause()  # The worker must notice by itself, or the next sweep would wait for ever.
        return rename(draft, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "rename", kill_the_sweep)
        assert sweep_in_a_process() == -signal.SIGKILL
    assert checkpoints.latest(run.path).name == "checkpoint-60"
    before = [line for line in (run.path / "log.txt").read_text().splitlines() if line.startswith("Step")]

    remove = checkpoints.remove
    monkeypatch.setattr(checkpoints, "remove", lambda path, keep=None: keep and remove(path, keep))
    assert cli("sweep", "study.yml")[0] == 0
    trained = run.read("trained")
    assert (trained["steps"], trained["resumes"]) == (100, 1)
    assert [steps for steps, _ in trained["curve"]] == [20, 40, 60, 80, 100]
    assert [f"Step {steps}: return {mean:.1f}" for steps, mean in trained["curve"][:3]] == before[:3]
    episodes = list(csv.DictReader((run.path / "0.monitor.csv").read_text().splitlines()[1:]))
    assert 75 < sum(int(episode["l"]) for episode in episodes) <= 100
    if algo == "sac":
        model = SAC.load(run.path / "checkpoint-90" / "model.zip")
        checkpoints.restore_buffer(run.path / "checkpoint-90", model)
        assert model.replay_buffer.pos == 90 and model.replay_buffer.rewards[:90].all()
        assert model._n_updates == 7 * model.gradient_steps
    else:
        assert 100 < load_agent(run.path).vec_normalize.obs_rms.count < 103


def test_a_stopped_sweep_saves_where_it_is(cli, no_plots, monkeypatch):
    monkeypatch.setattr(BaseProcess, "terminate", BaseProcess.kill)  # as on Windows
    write_study(steps=10**9, checkpoint_freq=10**9, eval_freq=10**9, env_kwargs=fault("stop", 25))
    assert sweep_in_a_process() == 130
    assert checkpoints.latest(RUN.path).name == f"checkpoint-{RUN.read('progress')['steps']}"
    assert RUN.error is None


@pytest.mark.parametrize("kind, cause", [("raise", "the motor burnt out"), ("crash", "killed by signal 9")])
def test_one_failure_stops_nothing_and_is_tried_again(cli, no_plots, kind, cause):
    write_study(seeds=2, env_kwargs=fault(kind, 45))
    status, _, error = cli("sweep", "study.yml", "-j", 1)
    assert status == 1 and "failed: 1 of 2" in error
    assert cause in rows()[0]["status"] and rows()[1]["status"] == "finished"
    assert cli("sweep", "study.yml")[0] == 0
    assert RUN.read("trained")["resumes"] == 1 and RUN.error is None


def test_a_run_stops_at_a_target_that_further_seeds_confirm(cli, no_plots):
    # With this bonus the return is all but the episode's length, which is above average on the selection seeds.
    settings = {"env_kwargs": {"bonus": 1000}, "eval_episodes": 1, "steps": 30}
    write_study(stop_at=0, **settings)
    cli("sweep", "study.yml")
    assert (rows()[0]["status"], rows()[0]["steps"]) == ("stopped at target", "20")
    lucky = RUN.read("trained")["curve"][0][1]
    longer = float((RUN.path / "log.txt").read_text().split("On further seeds: ")[1].split(",")[0])
    assert lucky > longer
    write_study(stop_at=(lucky + longer) / 2, **settings)
    shutil.rmtree("runs")
    cli("sweep", "study.yml")
    assert rows()[0]["steps"] == "30"


@pytest.mark.parametrize(
    "env_id, options",
    [
        ("Reach-v0", {"n_steps": 3}),
        ("Reach-v0", {"buffer_size": 10}),
        ("ReachGoal-v0", {"replay_buffer_class": HerReplayBuffer}),
    ],
)
@pytest.mark.filterwarnings("ignore:The last trajectory")
def test_the_replay_buffer_survives_a_checkpoint(env_id, options):
    options = {"buffer_size": 100, "policy_kwargs": POLICY, "seed": 0, **options}
    model, fresh = SAC("DWCPolicy", env_id, **options).learn(17), SAC("DWCPolicy", env_id, **options)
    checkpoints.save(Path(), model, "env", None)
    checkpoints.restore_buffer(checkpoints.latest(Path()), fresh)
    before, after = model.replay_buffer, fresh.replay_buffer
    assert (after.pos, after.full) == (before.pos, before.full)
    for name in ("observations", "next_observations", "actions", "rewards"):
        np.testing.assert_equal(getattr(after, name), getattr(before, name))
    # The episode that was cut is not glued to the next one, and its last state still has a value.
    last = after.pos - 1
    assert not before.dones[last] and after.dones[last] and after.timeouts[last]
    assert len(after.sample(5).rewards) == 5


def test_a_sweep_runs_from_python_in_any_thread(no_plots):
    write_study(steps=20)
    assert [(row["status"], row["final"]) for row in run_sweep("study.yml", only="check")] == [("unfinished", None)]
    assert not Path("runs").exists()
    with ThreadPoolExecutor() as pool:
        (row,) = pool.submit(run_sweep, "study.yml", jobs=1).result()
    assert row["final"] == evaluate(RUN.path / "final.json", episodes=4, seed=SCORING_SEED).mean
    assert rows() == [{key: str(value) for key, value in row.items()}]
    assert run_sweep("study.yml", "runs/study", only="report") == [row]


def test_words_stay_text_in_the_tables():
    options = {"a": "=SUM(1)", "b": -0.5, "c": "-Z|<b>"}
    scoring = {"episodes": 1, "noise": [0.1], "obs_bits": None}
    spec = RunSpec("sac", "+5V_-v0", 0, options, {}, {}, [], 1, 1, 1, None, scoring)
    outcomes = [tables.Outcome(spec, {}, {}, "failed: <b>|*x*")]
    (row,) = csv.DictReader(tables.as_csv(outcomes).decode().splitlines())
    assert [row[key] for key in ("env", *options)] == ["'+5V_-v0", "'=SUM(1)", "-0.5", "'-Z|<b>"]
    assert unguarded(row["a"]) == options["a"]
    page = tables.markdown("<i>", outcomes, [])
    assert page.count(r"-Z\|\<b\>") == 2 and r"failed: \<b\>\|\*x\*" in page and page.startswith(r"# \<i\>")


def test_a_missing_card_is_refused(cli):
    write_study()
    with pytest.raises(ValueError, match="no CUDA card"):
        run_sweep("study.yml", device="cuda")
    assert not Path("runs").exists()


def test_other_folders_are_refused(cli):
    write_study()
    Path("thesis").mkdir()
    Path("thesis/chapter.tex").touch()
    assert "not a sweep folder" in cli("sweep", "study.yml", "-o", "thesis")[2]
    Path("thesis/sweep.json").write_text(json.dumps({"format_version": 2}))
    assert "format version 2" in cli("sweep", "study.yml", "-o", "thesis")[2]


def test_a_folder_of_version_1_still_opens(cli, no_plots):
    shutil.copytree(Path(__file__).parents[1] / "data" / "sweep_v1", "old")
    status, _, progress = cli("sweep", "old/study.yml", "-o", "old")
    assert status == 0 and ": 1 of " in progress
    assert "| -1073 " in Path("old/reports/study/results.md").read_text()


def test_runs_go_on_from_a_zip_with_its_own_settings(cli, no_plots):
    Path("agents").mkdir()
    start = SAC("DWCPolicy", "Reach-v0", gamma=0.5, **SAC_SETTINGS).learn(50)
    start.save("agents/sac-Reach-v0.zip")
    study = {"start_from": "agents/{algo}-{env}.zip", "hyperparams": {"batch_size": 9}}
    write_study(**study)
    assert cli("sweep", "study.yml")[0] == 0
    curve, model = dict(RUN.read("trained")["curve"]), SAC.load(RUN.path / "Reach-v0.zip")
    assert curve[0] == evaluate("agents/sac-Reach-v0.zip", "Reach-v0", episodes=2, seed=SELECTION_SEED).mean
    assert (model.num_timesteps, model.gamma, model.batch_size) == (100, 0.5, 9)
    assert model._n_updates == start._n_updates + 8

    Path("agents").rename("moved")
    write_study(**study | {"start_from": "moved/sac-Reach-v0.zip"})
    assert ": 1 of " in cli("sweep", "study.yml")[2]
    start.learn(10).save("moved/sac-Reach-v0.zip")
    status, _, error = cli("sweep", "study.yml")
    assert status == 1 and "was trained with start_from: a zip with checksum" in error


@pytest.mark.parametrize(
    "changes, cause",
    [
        ({"start_from": "missing.zip"}, "is not a model's zip"),
        ({"start_from": "float.zip"}, "is not a DWC"),
        ({"start_from": "cut.zip"}, "truncated"),
        ({"algos": ["td3"]}, "is a SAC model, not td3"),
        ({"grid": {"width": [6]}}, "the whole policy comes from"),
        ({"envs": ["Pendulum-v1"]}, "spaces do not match"),
    ],
)
def test_a_start_that_cannot_work_is_refused(cli, changes, cause):
    SAC("DWCPolicy", "Reach-v0", **SAC_SETTINGS).save("dwc.zip")
    SAC("MlpPolicy", "Reach-v0", buffer_size=9, policy_kwargs={"net_arch": [8]}).save("float.zip")
    Path("cut.zip").write_bytes(Path("dwc.zip").read_bytes()[:999])
    write_study(**{"start_from": "dwc.zip", "hyperparams": {}} | changes)
    status, _, error = cli("sweep", "study.yml", "--check")
    assert status == 1 and cause in error and "study.yml" in error
