"""Controllers that were trained behind Memory, in every command. None is told of it again."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import yaml
from rl_zoo3.enjoy import enjoy
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO, SAC, HerReplayBuffer
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from hw_export import export, load_circuit
from hw_export.sources.envs.tasks import Task
from hw_export.sources.models.saved_zip import SavedZip
from sb3_dwc import Memory
from sb3_dwc.memory import grids
from zoo_plugins import Agent, evaluate, load_agent, recipe, run_sweep

pytestmark = pytest.mark.filterwarnings("error::hw_export.ExportWarning")

DWC = {"lut_layers": [24], "lut_inputs": 3, "thermometer_bits": 15, "thermometer_span": 2, "log_alpha_init": 2}
OPTIONS = {"history": 1, "averages": [4], "integrals": [{0: 1}]}
QUICK = "n_steps:16 batch_size:16 n_epochs:1 policy_kwargs:dict(lut_layers=[32],sums=None)"


def played(model, env, seeds):
    """The returns of a model behind its wrapper, with no circuit."""
    statistics, returns = not isinstance(model, Agent) and model.get_vec_normalize_env(), []
    for seed in seeds:
        observation, state, total, done = env.reset(seed=seed)[0], None, 0.0, False
        while not done:
            seen = statistics.normalize_obs(observation) if statistics else observation
            action, state = model.predict(seen, state, deterministic=True)
            observation, reward, terminated, truncated, _ = env.step(action)
            total, done = total + reward, terminated or truncated
        returns.append(total)
    return pytest.approx(tuple(returns), rel=1e-5)


@pytest.mark.parametrize(
    ("algorithm", "policy", "options"),
    [
        (PPO, "DWCPolicy", DWC),
        (PPO, "MlpPolicy", {"ortho_init": False}),
        (RecurrentPPO, "MlpLstmPolicy", {"lstm_hidden_size": 8}),
    ],
)
def test_every_form_plays_the_bare_task_as_the_model_plays_behind_memory(algorithm, policy, options):
    env = VecNormalize(make_vec_env("Reach-v0", wrapper_class=Memory, wrapper_kwargs=OPTIONS))
    model = algorithm(policy, env, n_steps=32, batch_size=32, n_epochs=1, policy_kwargs=options, seed=0).learn(32)
    model.save("model.zip")
    env.save("vecnormalize.pkl")
    expected = played(model, Memory(gym.make("Reach-v0"), like="model.zip"), range(6))
    agent = load_agent("model.zip", "Reach-v0")
    assert agent.make_env().observation_space.shape == (2,)
    for source in model, "model.zip", agent:
        assert evaluate(source, "Reach-v0", episodes=6, workers=1).returns == expected
    side_by_side = evaluate(agent, episodes=6, workers=2)
    assert side_by_side.returns == expected and len(set(side_by_side.lengths)) > 2
    # Noise and words belong to the sensors, so the registers count what those give.
    for changes in {"noise": 0.5}, {"obs_bits": 3, "action_bits": 3}:
        alone, together = (evaluate(agent, episodes=6, workers=workers, **changes) for workers in (1, 2))
        assert alone == together and alone.returns != expected


@pytest.mark.parametrize("env_id", ["PendulumNoVel-v1", "CartPoleNoVel-v1"])
def test_the_zoos_tasks_without_velocities_need_no_flag(env_id, monkeypatch):
    short = {"learning_starts": 32} if "Pendulum" in env_id else {"n_steps": 64, "batch_size": 64, "n_epochs": 1}
    model = recipe(Memory(Task(env_id).make_bare()), seed=0, policy_kwargs={"lut_layers": [16]}, **short).learn(64)
    model.save("model.zip")
    expected = played(model, Memory(Task(env_id).make_bare(), like=model), [0])
    assert evaluate(model, episodes=1).returns == expected
    assert evaluate("model.zip", env_id, episodes=1).returns == expected
    monkeypatch.setattr("hw_export.exporter.stages.VECTORS", 200)
    circuit = export(model, "live").circuit
    assert export("model.zip", "saved", env=env_id).interface.inputs[0].bits == 12
    assert evaluate("live", env_id, episodes=1) == evaluate("saved", episodes=1)
    # What stands in for the mask: the circuit does not read the velocities.
    masked = [sensor.std == 0 for sensor in circuit.sensors]
    steps, actions = np.random.default_rng(0).normal(0, 0.1, (2, 200, len(masked))), []
    for own in steps, np.where(masked, 0, steps):
        actions.append(circuit.predict(own[1], circuit.predict(own[0])[1])[0])
    assert any(masked) and np.array_equal(*actions)


def test_the_zoo_trains_goes_on_and_enjoys_on_one_set_of_grids(zoo, monkeypatch):
    common = f"--algo ppo --env Reach-v0 -n 16 --eval-freq 8 --eval-episodes 1 -params {QUICK}"
    zoo(common, "env_wrapper:{'sb3_dwc.Memory':dict(history=1,integrals=[{0:1}])}")
    first = Path("logs/ppo/Reach-v0_1")
    record = SavedZip(first / "Reach-v0.zip").memory
    assert len(record["registers"]) == 6 and "Memory" not in str(load_circuit(first).metadata)
    monkeypatch.setattr(grids, "probe", None)
    expected = played(PPO.load(first / "Reach-v0.zip"), Memory(gym.make("Reach-v0"), like=record), range(2))
    assert evaluate(first, episodes=2).returns == expected
    Path("alone.zip").write_bytes((first / "Reach-v0.zip").read_bytes())
    zoo(f"--trained-agent alone.zip {common.rpartition(' ')[0]}")
    assert SavedZip(Path("logs/ppo/Reach-v0_2/Reach-v0.zip")).memory == record
    for run in 1, 2:
        zoo(f"--algo ppo --env Reach-v0 -f logs --exp-id {run} -n 12 --no-render", entry=enjoy)


def test_a_sweep_starts_from_a_zip_with_memory_and_gives_its_baseline_the_same(monkeypatch):
    monkeypatch.setattr("zoo_plugins.sweep.plots.figures", lambda *_: {})
    settings = {"n_steps": 16, "batch_size": 16, "n_epochs": 1}
    model = PPO("DWCPolicy", Memory(gym.make("Reach-v0"), **OPTIONS), policy_kwargs=DWC, **settings).learn(16)
    model.save("start.zip")
    study = {"envs": ["Reach-v0"], "algos": ["ppo"], "steps": 32, "hyperparams": settings, "baseline": {}}
    study |= {"start_from": "start.zip", "eval_freq": 16, "eval_episodes": 2, "episodes": 2, "noise": [0.2]}
    Path("study.yml").write_text(yaml.dump(study))
    assert [np.isfinite(row["final"]) for row in run_sweep("study.yml")] == [True, True]
    records = [SavedZip(path).memory for path in Path("runs").rglob("Reach-v0.zip")]
    assert records == [model.policy.controller.memory] * 2


def test_hindsight_relabels_goals_behind_memory():
    env = Memory(gym.make("ReachGoal-v0"))
    settings = {"learning_starts": 30, "buffer_size": 200, "batch_size": 8, "policy_kwargs": DWC}
    model = SAC("DWCPolicy", env, replay_buffer_class=HerReplayBuffer, **settings).learn(40)
    assert evaluate(model, episodes=2).returns == played(model, env, range(2))
    env = Memory(gym.make("ReachGoal-v0"), integrals=[{"desired_goal_0": 1, "achieved_goal_0": -1}])
    with pytest.raises(ValueError, match="Leave out that integral"):
        SAC("DWCPolicy", env, replay_buffer_class=HerReplayBuffer, **settings).learn(1)


@pytest.mark.parametrize(
    "stack",
    [
        "frame_stack:3 normalize:True",
        "normalize:True vec_env_wrapper:{'stable_baselines3.common.vec_env.VecFrameStack':dict(n_stack=3)}",
        "env_wrapper:{'gymnasium.wrappers.FrameStackObservation':dict(stack_size=3)}",
    ],
)
def test_a_run_with_a_frame_stack_is_played_on_single_frames(zoo, stack):
    zoo(f"--algo ppo --env Reach-v0 -n 16 --eval-freq -1 -params {QUICK} {stack}")
    agent, circuit = load_agent("logs/ppo/Reach-v0_1"), load_circuit("logs/ppo/Reach-v0_1")
    assert (len(circuit.sensors), len(circuit.registers)) == (2, 4) and "Stack" not in str(circuit.metadata)
    expected = played(agent, agent.task.wrap(agent.task.make_bare()), range(3))
    for source in "logs/ppo/Reach-v0_1", circuit:
        assert evaluate(source, episodes=3).returns == expected
