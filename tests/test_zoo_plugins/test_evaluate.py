import json
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecNormalize

from hw_export import load_circuit
from hw_export.cli import main as export
from hw_export.folder.manifest import read_interface
from hw_export.ports import output_words
from hw_export.sources.envs import episodes
from zoo_plugins import evaluate, load_agent
from zoo_plugins.evaluation.bench import Bench
from zoo_plugins.evaluation.figures import format_return
from zoo_plugins.evaluation.subjects import open_subject

DWC = {"lut_layers": [24, 24], "lut_inputs": 3, "thermometer_bits": 15, "thermometer_span": 2, "log_alpha_init": 2}


def trained(env, policy="DWCPolicy"):
    options = DWC if policy == "DWCPolicy" else {"ortho_init": False}
    return PPO(policy, env, n_steps=64, n_epochs=1, policy_kwargs=options, seed=0).learn(64)


@pytest.fixture(scope="module")
def dwc():
    return trained("Reach-v0")


def by_hand(env_id, act, seeds):
    env, returns = gym.make(env_id), []
    for seed in seeds:
        observation, total, done = env.reset(seed=seed)[0], 0.0, False
        while not done:
            observation, reward, terminated, truncated, _ = env.step(act(observation))
            total, done = total + float(reward), terminated or truncated
        returns.append(total)
    return returns


@pytest.mark.parametrize("env_id", ["Reach-v0", "ReachGoal-v0", "CartPole-v1", "FrozenLake-v1", "Hopper-v4"])
def test_a_dwc_scores_what_its_predict_scores(env_id):
    model = trained(env_id)
    expected = by_hand(env_id, lambda seen: model.predict(seen, deterministic=True)[0][()], range(5, 8))
    assert list(evaluate(model, episodes=3, seed=5).returns) == expected


def test_the_command_takes_a_zip_and_a_circuit_alike(cli, dwc):
    dwc.save("model.zip")
    load_circuit("model.zip").save("circuit.json")
    outputs = [cli("evaluate", name, "--env", "Reach-v0", "--episodes", 9, "--json") for name in Path().iterdir()]
    assert outputs[0] == outputs[1] and outputs[0][0] == 0
    result = json.loads(outputs[0][1])
    ordered = sorted(result["returns"])
    assert [result[key] for key in ("q25", "median", "q75")] == ordered[2:7:2]
    assert result["mean"] == pytest.approx(sum(ordered) / 9)
    bonus = json.loads(cli("evaluate", "model.zip", "--env", "Reach-v0", "--env-kwargs", "bonus:1", "--json")[1])
    assert np.allclose(np.subtract(bonus["returns"][:9], result["returns"]), result["lengths"])
    table = cli("evaluate", "model.zip", "--env", "Reach-v0", "--episodes", 2, "--obs-bits", 8, "--noise")[1]
    assert "8-bit sensors" in table
    assert [line.split()[0] for line in table.splitlines()[-6:]] == ["0", "0.1", "0.2", "0.3", "0.4", "0.5"]


@pytest.mark.parametrize("policy", ["DWCPolicy", "MlpPolicy"])
def test_an_episode_depends_on_its_seed_alone(policy):
    model = trained(VecNormalize(make_vec_env("Reach-v0", seed=0)), policy)
    together = evaluate(model, episodes=70, noise=0.3, workers=1)
    assert evaluate(model, episodes=70, noise=0.3, workers=3) == together
    assert evaluate(model, episodes=1, seed=41, noise=0.3).returns == together.returns[41:42]
    assert together.returns != evaluate(model, episodes=70).returns


@pytest.mark.parametrize("kind", ["dwc", "float", "normalized float"])
def test_noise_is_in_units_of_each_sensors_spread(kind, monkeypatch):
    env = VecNormalize(make_vec_env("Reach-v0", seed=0)) if kind == "normalized float" else "Reach-v0"
    model = trained(env, "DWCPolicy" if kind == "dwc" else "MlpPolicy")
    bench, seen = Bench(open_subject(model), workers=1, side_by_side=True), []
    bench.play(1, noise=0.1)  # A float agent's statistics are measured once, here.

    def stand_still(policy, batch, *rest):
        seen.append(batch)
        return np.zeros((len(batch), 1)), None

    monkeypatch.setattr(type(bench.subject.policy), "predict", stand_still)
    for sigma in (0.0, 0.5):
        bench.play(64, noise=sigma)
    clean, noisy = np.split(np.concatenate(seen), 2)
    spread = (noisy - clean).std(axis=0)
    assert spread[1] == pytest.approx(0.5 * 50, rel=0.3)
    assert 0.3 < spread[0] < 1.2
    if kind == "dwc":
        assert spread == pytest.approx(0.5 * np.sqrt(model.policy.controller.normalizer.var), rel=0.1)


def test_quantised_play_is_the_exported_hardwares(dwc):
    dwc.save("model.zip")
    assert export(["model.zip", "-o", "out", "--env", "Reach-v0", "--obs-bits", "4", "--action-bits", "3"]) == 0
    circuit, interface = load_circuit("out"), read_interface("out")

    def hardware(observation):
        words = np.array([[port.quantize(value) for port, value in zip(interface.inputs, observation, strict=True)]])
        return interface.outputs[0].value(output_words(circuit, interface, words)[0]).astype(np.float32)

    expected = by_hand("Reach-v0", hardware, range(20))
    assert list(evaluate("model.zip", "Reach-v0", episodes=20, obs_bits=4, action_bits=3).returns) == expected
    assert list(evaluate("out", "Reach-v0", episodes=20).returns) == expected
    assert list(evaluate("out/circuit.json", "Reach-v0", episodes=20).returns) != expected


@pytest.mark.parametrize("env_id", ["Reach-v0", "CartPole-v1"])
def test_a_float_agent_can_be_quantised_too(env_id):
    model = trained(VecNormalize(make_vec_env(env_id, seed=0)), "MlpPolicy")
    exact, fine, coarse = (evaluate(model, episodes=9, obs_bits=bits, action_bits=bits) for bits in (None, 24, 2))
    assert fine.returns == pytest.approx(exact.returns, rel=1e-4)
    assert coarse.returns != pytest.approx(exact.returns, rel=1e-4)


def test_a_runs_wrappers_apply_but_the_return_is_the_environments(zoo):
    wrappers = "env_wrapper:{'gymnasium.wrappers.ClipReward':dict(min_reward=0,max_reward=0)}"
    vec_wrappers = "vec_env_wrapper:{'stable_baselines3.common.vec_env.VecFrameStack':dict(n_stack=2)}"
    with pytest.warns(UserWarning, match="cannot scale the rewards under frame_stack"):
        zoo(
            "--algo sac --env Reach-v0 -n 2 -params policy_kwargs:dict(lut_layers=[8]) frame_stack:2",
            wrappers,
            vec_wrappers,
        )
    agent = load_agent("logs/sac/Reach-v0_1")
    assert agent.model.observation_space.shape == (8,)
    expected = evaluate_policy(agent, agent.make_env(seed=3), 1)[0]
    assert expected < 0
    assert evaluate("logs/sac/Reach-v0_1", episodes=1, seed=3).mean == pytest.approx(expected, abs=1e-5)


def test_a_live_models_wrappers_are_not_dropped_in_silence():
    model = trained(gym.wrappers.RescaleAction(gym.make("Reach-v0"), np.float32(-1), np.float32(1)))
    with pytest.raises(ValueError, match="RescaleAction"):
        evaluate(model, episodes=1)


@pytest.mark.parametrize("policy", ["DWCPolicy", "MlpPolicy"])
def test_one_worker_keeps_one_copy_of_the_environment_open(policy, plants):
    model = trained("Reach-v0", policy)
    plants.update(open=0, most=0)
    alone = evaluate(model, episodes=4, noise=0.1, obs_bits=8, workers=1)
    assert plants == {"open": 0, "most": 1}
    assert alone == evaluate(model, episodes=4, noise=0.1, obs_bits=8, workers=2)


def test_episodes_that_never_end_do_not_hang(monkeypatch):
    monkeypatch.setattr(episodes, "_PATIENCE", 50)
    monkeypatch.setattr(episodes, "ENDLESS_STEPS", 20)
    circuit = load_circuit(trained("Pendulum-v1"))
    monkeypatch.setattr(gym.spec("Pendulum-v1"), "max_episode_steps", None)
    with pytest.raises(ValueError, match=r"has not ended.*max_episode_steps"):
        evaluate(circuit, "Pendulum-v1", obs_bits=8, workers=1)
    assert evaluate(circuit, "Pendulum-v1", episodes=1, env_kwargs={"max_episode_steps": 60}).lengths == (60,)


def test_a_small_return_keeps_its_digits_and_zero_has_no_sign():
    texts = [format_return(value) for value in (-0.0, -0.0123456, -3.21e-9, 1.5, -1234.56, np.nan)]
    assert texts == ["0.0", "-0.0123", "-3.21e-09", "1.50", "-1234.6", "nan"]
    assert format_return(-0.001, scale=50) == "0.0"


def test_a_circuit_is_evaluated_without_torch():
    load_circuit(trained("Pendulum-v1")).save("circuit.json")
    script = "import sys; from zoo_plugins.cli import main; sys.exit(main(sys.argv[1:]) or 'torch' in sys.modules)"
    arguments = ["evaluate", "circuit.json", "--env", "Pendulum-v1", "--episodes", "2", "--noise", "0.1", "--json"]
    done = subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, text=True, check=True)
    assert json.loads(done.stdout)["noise"] == 0.1


@pytest.mark.parametrize(
    "arguments, cause",
    [
        ("missing.zip --env Reach-v0", "does not exist"),
        ("cut.zip --env Reach-v0", "cut short"),
        ("model.onnx --env Reach-v0", "cannot open model.onnx"),
        ("model.zip --env Blackjack-v1", "has observations in a Tuple space"),
        ("model.zip --env Reach-v0 --env-kwargs fault:mute", "NotImplementedError: `raise NotImplementedError` in"),
        ("model.zip", "--env"),
        ("model.zip --env Rech-v0", "Did you mean Reach-v0"),
        ("model.zip --env Pendulum-v1", "(2,) and gives actions (1,), but Pendulum-v1 has observations (3,)"),
        ("model.zip --env Reach-v0 --env-kwargs colour:red", "colour"),
        ("model.zip --env Reach-v0 --gym-packages no_such_robots", "no_such_robots"),
        ("model.zip --env Reach-v0 --episodes 0", "episodes is 0"),
        ("model.zip --env Reach-v0 --seed -1", "seed is -1"),
        ("model.zip --env Reach-v0 --noise nan", "noise is nan"),
        ("model.zip --env Reach-v0 --obs-bits 0", "--obs-bits is 0"),
    ],
)
def test_a_mistake_is_one_line(cli, dwc, arguments, cause):
    dwc.save("model.zip")
    Path("cut.zip").write_bytes(Path("model.zip").read_bytes()[:999])
    Path("model.onnx").write_bytes(b"\x08\x07")
    status, output, error = cli("evaluate", *arguments.split())
    assert (status, output, error.count("\n")) == (1, "", 1)
    assert cause in error
