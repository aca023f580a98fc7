"""The Zoo's own commands, with the plugin and without."""

import os
import subprocess
import sys
from pathlib import Path

import optuna
import pytest
import torch as th
import yaml
from rl_zoo3 import ALGOS, hyperparams_opt
from rl_zoo3.enjoy import enjoy
from stable_baselines3 import PPO, SAC

from hw_export import load_circuit
from hw_export.sources.models.run_folder import Run, find_run
from hw_export.sources.models.saved_zip import SavedZip
from sb3_dwc.fused.plan import find_update
from zoo_plugins.cli.init import HOOK
from zoo_plugins.hook.presets import ALGORITHMS, preset_file

ROOT = Path(__file__).parents[2]
SMALL = "policy_kwargs:dict(lut_layers=[12,12],thermometer_bits=5,net_arch=[8])"
RUN = Path("logs/sac/Reach-v0_1")


def short(algo):
    sizes = "n_steps:16 n_envs:1" if algo in ("ppo", "a2c") else "learning_starts:14 buffer_size:99"
    return f"--algo {algo} --env Reach-v0 -n 16 -params {sizes}" + " batch_size:16" * (algo != "a2c")


def preset(algo):
    return yaml.safe_load(preset_file(algo).read_text())["default"]


def python(*arguments):
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, env=environment)


def test_the_checkout_has_the_file_that_init_writes():
    assert (ROOT / "custom_envs.py").read_text() == HOOK


def test_the_bare_command_trains_a_dwc_after_init(cli):
    assert cli("init")[0] == 0
    done = python("-m", "rl_zoo3.train", "--algo", "sac", "--env", "Pendulum-v1", "-n", "2")
    assert done.returncode == 0, done.stderr
    assert load_circuit("logs/sac/Pendulum-v1_1").metadata["env_id"] == "Pendulum-v1"


CONFIG = "print(ExperimentManager(None, 'sac', 'Pendulum-v1', 'logs').config)"


def test_the_hook_works_when_the_manager_is_imported_first(cli):
    cli("init")
    done = python("-c", f"from rl_zoo3.exp_manager import ExperimentManager; {CONFIG}")
    assert done.stdout.strip() == str(preset_file("sac")), done.stderr


def test_importing_the_package_changes_nothing_and_loads_no_torch():
    script = f"""
import argparse, sys
sys.modules["custom_envs"] = None  # as in any other folder
from zoo_plugins import evaluate
assert "torch" not in sys.modules
from rl_zoo3.exp_manager import ExperimentManager
{CONFIG}
{CONFIG.replace("None", "argparse.Namespace(gym_packages=['zoo_plugins'])")}
"""
    done = python("-c", script)
    assert done.returncode == 0, done.stderr
    stock, asked = map(Path, done.stdout.split())
    assert stock.parts[-3:] == ("rl_zoo3", "hyperparams", "sac.yml")
    assert asked == preset_file("sac")


def test_a_broken_install_stops_the_run(cli):
    cli("init")
    Path("numba.py").write_text("raise ImportError('numba is broken')")
    done = python("-m", "rl_zoo3.train", "--algo", "sac", "--env", "Pendulum-v1", "-n", "2")
    assert done.returncode != 0
    assert "cannot load sb3-dwc (numba is broken)" in done.stderr
    assert not Path("logs").exists()


@pytest.mark.parametrize("algo", ALGORITHMS)
def test_train_and_enjoy(zoo, capsys, algo):
    zoo(short(algo), SMALL)
    saved = SavedZip(Path(f"logs/{algo}/Reach-v0_1/Reach-v0.zip"))
    assert saved.is_dwc
    assert saved.algorithm == ALGOS[algo].__name__
    zoo(f"--algo {algo} --env Reach-v0 -f logs --no-render -n 12 --verbose 1", entry=enjoy, plugin=False)
    assert "Episode Reward" in capsys.readouterr().out


def test_a_run_that_does_not_ask_gets_the_zoos_presets(zoo):
    zoo(short("sac"), SMALL)
    zoo(short("sac"), plugin=False)
    assert not SavedZip(Path("logs/sac/Reach-v0_2/Reach-v0.zip")).is_dwc


def test_an_algorithm_without_a_dwc_says_so(zoo, capsys):
    zoo("--algo dqn --env CartPole-v1 -n 2")
    assert "dqn has no DWCPolicy" in capsys.readouterr().out


def test_params_merge_with_the_presets_policy_kwargs(zoo):
    zoo(short("sac"), "policy_kwargs:dict(lut_layers=[12,6],activation_fn=nn.Tanh)")
    expected = {**preset("sac")["policy_kwargs"], "sums": 16, "lut_layers": [12, 6]}
    assert len(expected) > 1
    assert SAC.load(RUN / "Reach-v0.zip").policy_kwargs.items() >= {**expected, "activation_fn": th.nn.Tanh}.items()
    assert find_run(RUN).config["policy_kwargs"].items() >= expected.items()
    assert [len(layer.tables) for layer in load_circuit(RUN).layers] == [12, 6]


def test_params_can_swap_in_a_float_policy(zoo):
    zoo(short("sac"), "policy:'MlpPolicy'")
    saved = SavedZip(RUN / "Reach-v0.zip")
    assert not saved.is_dwc
    assert saved.data["learning_starts"] == 14 and saved.data["tau"] == preset("sac")["tau"]


def test_a_policy_option_outside_policy_kwargs_is_explained(zoo):
    with pytest.raises(ValueError, match=r'policy_kwargs:"dict\(lut_layers=\[8\]\)"'):
        zoo(short("sac"), "lut_layers:[8]")


@pytest.mark.parametrize("policy, is_dwc", [("MlpPolicy", False), ("DWCPolicy", True)])
def test_the_users_conf_file_wins(zoo, policy, is_dwc):
    options = "dict(lut_layers=[6], net_arch=[4])" if is_dwc else "dict(net_arch=[4], n_critics=3)"
    entry = {"policy": policy, "n_timesteps": 4, "gamma": 0.5, "policy_kwargs": options}
    Path("mine.yml").write_text(yaml.dump({"Reach-v0": entry}))
    zoo("--algo sac --env Reach-v0 --conf-file mine.yml -params policy_kwargs:dict(net_arch=[5])")
    saved = SavedZip(RUN / "Reach-v0.zip")
    assert (saved.is_dwc, saved.data["gamma"]) == (is_dwc, 0.5)
    # A float policy keeps the Zoo's rule, that -params replaces all of policy_kwargs.
    assert saved.policy_options == {"net_arch": [5], "use_sde": False} | ({"lut_layers": [6]} if is_dwc else {})


def test_trained_agent_restores_everything_from_the_zip(zoo):
    zoo(short("sac"), SMALL, "--save-freq", "15", "--save-replay-buffer")
    assert len(load_circuit(RUN / "rl_model_15_steps.zip").layers[0].tables) == 12
    # Two rollouts, since the preset's learning rate has reached zero when the last one ends.
    go_on = ("-n", "64", "-i", str(RUN / "Reach-v0.zip"))
    with pytest.warns(UserWarning, match="policy_kwargs is ignored"):
        zoo(short("sac"), "policy_kwargs:dict(lut_layers=[99])", "gradient_steps:0", *go_on)
    before, after = (SAC.load(f"logs/sac/Reach-v0_{n}/Reach-v0.zip").policy.state_dict() for n in (1, 2))
    assert before.keys() == after.keys() and all(th.equal(before[name], after[name]) for name in before)
    assert find_run("logs/sac/Reach-v0_2").config["policy_kwargs"]["lut_layers"] == [12, 12]

    zoo(short("sac"), *go_on)
    learned = SAC.load("logs/sac/Reach-v0_3/Reach-v0.zip").policy.state_dict()
    assert any(not th.equal(before[name], learned[name]) for name in before if "tables" in name)


def test_a_float_trained_agent_keeps_the_zoos_presets(zoo):
    zoo(short("sac"), plugin=False)
    zoo(short("sac"), "-i", str(RUN / "Reach-v0.zip"))
    assert find_run("logs/sac/Reach-v0_2").config["policy"] == "MlpPolicy"


@pytest.mark.parametrize("algo", ALGORITHMS)
def test_no_preset_normalises_observations_outside_the_policy(algo):
    for entry in yaml.safe_load(preset_file(algo).read_text()).values():
        assert entry["policy"] == "DWCPolicy"
        assert not Run(Path(), entry).normalizes_observations


def test_resuming_an_earlier_checkpoint_under_vecnormalize_warns(zoo):
    zoo(short("sac"), SMALL, "normalize:True", "--save-freq", "8")
    with pytest.warns(UserWarning, match="earlier checkpoint"):
        zoo(short("sac"), "normalize:True", "-i", str(RUN / "rl_model_8_steps.zip"))


SEARCH = "-optimize --no-optim-plots --n-evaluations 1 --eval-episodes 1 --study-name s --storage"


def trials(storage):
    if storage.endswith(".log"):
        storage = optuna.storages.JournalStorage(optuna.storages.journal.JournalFileBackend(storage))
    return optuna.load_study(study_name="s", storage=storage).trials


@pytest.fixture
def built(monkeypatch):
    """The arguments of every model that the Zoo builds."""
    seen = []
    for name, algorithm in ALGOS.items():
        monkeypatch.setitem(ALGOS, name, lambda cls=algorithm, **kwargs: seen.append(kwargs) or cls(**kwargs))
    return seen


@pytest.mark.filterwarnings("error::UserWarning:sb3_dwc")
def test_beside_a_gpu_a_dwc_trains_on_the_cpu_unless_a_device_is_named(zoo, monkeypatch):
    monkeypatch.setattr(th.cuda, "is_available", lambda: True)
    monkeypatch.setattr(th.cuda, "is_current_stream_capturing", lambda: False)  # Torch's optimisers ask the card this.
    devices, stock = [], SAC._setup_model

    def set_up(model):
        devices.append((model.device.type, model))
        model.device = th.device("cpu")
        stock(model)

    monkeypatch.setattr(SAC, "_setup_model", set_up)
    for flags in SMALL, f"-i {RUN}/Reach-v0.zip":
        zoo(f"{short('sac')} {flags}")
        assert devices[-1][0] == "cpu" and find_update(devices[-1][1])
    for flags in f"{SMALL} --device cuda", "policy:'MlpPolicy'":
        zoo(f"{short('sac')} {flags} -n 2")
        assert devices[-1][0] == "cuda"


@pytest.mark.parametrize("storage", ["sqlite:///study.db", "study.log"])
def test_ppo_searches_the_papers_ranges_in_a_shared_study(zoo, built, storage):
    line = f"{short('ppo')} n_epochs:1 policy_kwargs:dict(thermometer_bits=5) {SEARCH} {storage}"
    zoo(f"{line} --n-trials 2 --n-jobs 2")
    zoo(f"{line} --n-trials 1")
    done = trials(storage)
    assert [trial.state.name for trial in done] == ["COMPLETE"] * 3
    assert done[0].distributions == {
        "learning_rate": optuna.distributions.FloatDistribution(7e-4, 1e-2, log=True),
        "max_grad_norm": optuna.distributions.FloatDistribution(0.5, 2.5),
        "width": optuna.distributions.CategoricalDistribution([128, 256, 512]),
        "ent_coef": optuna.distributions.FloatDistribution(0, 0.05),
        "log_alpha_init": optuna.distributions.FloatDistribution(-6, -0.3),
    }
    last = done[2].params
    assert built[2]["policy_kwargs"].items() >= {"thermometer_bits": 5, "lut_layers": [last["width"]]}.items()
    assert built[2]["learning_rate"](0.5) == last["learning_rate"] / 2

    # The Zoo by itself takes trial 0 for "no trial".
    zoo(f"{short('ppo')} policy_kwargs:dict(thermometer_bits=7) --study-name s --storage {storage} --trial-id 0")
    model, first = PPO.load(next(Path("logs/ppo").glob("*/Reach-v0.zip"))), done[0].params
    assert (model.ent_coef, model.max_grad_norm) == (first["ent_coef"], first["max_grad_norm"])
    assert model.policy_kwargs.items() >= {"thermometer_bits": 7, "log_alpha_init": first["log_alpha_init"]}.items()


@pytest.mark.parametrize("algo", [algo for algo in ALGORITHMS if algo != "ppo"])
def test_every_algorithm_has_a_space_that_keeps_what_params_fixed(zoo, built, algo):
    zoo(f"{short(algo)} {SMALL} {SEARCH} study.log --n-trials 1")
    (trial,) = trials("study.log")
    assert trial.state.name == "COMPLETE"
    assert not trial.params.keys() & {"width", "batch_size", "n_steps"}
    assert built[0]["policy_kwargs"]["lut_layers"] == [12, 12]
    assert built[0]["policy_kwargs"]["log_alpha_init"] == trial.params["log_alpha_init"]
    if algo in ("ddpg", "td3"):
        assert built[0]["action_noise"]._sigma == trial.params["noise_std"]


def test_a_search_with_her_keeps_the_buffers_other_options(zoo, built):
    her = {"replay_buffer_class": "HerReplayBuffer", "replay_buffer_kwargs": "dict(copy_info_dict=True)"}
    Path("her.yml").write_text(yaml.dump({"default": {**preset("sac"), **her}}))
    zoo(f"{short('sac')} {SMALL} --env ReachGoal-v0 --conf-file her.yml {SEARCH} study.log --n-trials 1")
    (trial,) = trials("study.log")
    expected = {"copy_info_dict": True, "n_sampled_goal": trial.params["n_sampled_goal"]}
    assert trial.state.name == "COMPLETE" and built[0]["replay_buffer_kwargs"].items() >= expected.items()


def test_a_float_policy_keeps_the_zoos_sampler(zoo):
    zoo(f"{short('sac')} policy:'MlpPolicy' -n 4 {SEARCH} study.log --n-trials 1")
    assert "net_arch" in trials("study.log")[0].params
    assert hyperparams_opt.HYPERPARAMS_SAMPLER["sac"] is hyperparams_opt.sample_sac_params


def test_a_users_own_sampler_is_merged_too(zoo, built, monkeypatch):
    def sampler(trial, *_):
        return {"policy_kwargs": {"lut_inputs": trial.suggest_int("k", 2, 3)}}

    monkeypatch.setitem(hyperparams_opt.HYPERPARAMS_SAMPLER, "sac", sampler)
    zoo(f"{short('sac')} {SMALL} {SEARCH} study.log --n-trials 1")
    expected = {"lut_inputs": trials("study.log")[0].params["k"], "lut_layers": [12, 12]}
    assert built[0]["policy_kwargs"].items() >= expected.items()
