"""From a model to its task: what is trusted, what fits, and what stands between the policy and the plant."""

import io
import pickle
import sys
import warnings
import zipfile
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from gymnasium.wrappers import NormalizeObservation, RescaleAction, RescaleObservation, TransformObservation
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import SubprocVecEnv, VecFrameStack, VecMonitor, VecNormalize

from hw_export import Circuit, ExportError, ExportWarning, load_circuit
from hw_export.circuit.json_text import circuit_text
from hw_export.exporter.origin import with_task
from hw_export.sources.envs.cautions import recorded_wrappers
from hw_export.sources.envs.rollouts import rollout_states
from hw_export.sources.envs.tasks import Task
from hw_export.sources.models.load import load_source
from hw_export.sources.models.run_folder import find_run
from zoo_plugins import evaluate, load_agent
from zoo_plugins.evaluation.subjects import open_subject
from zoo_plugins.report import make_report

pytestmark = pytest.mark.filterwarnings("error::hw_export.ExportWarning")

DWC = {"lut_layers": [24], "lut_inputs": 3, "thermometer_bits": 15, "thermometer_span": 2, "log_alpha_init": 2}
BasePolicy = PPO.policy_aliases["DWCPolicy"]


def trained(env, policy="DWCPolicy"):
    options = {"ortho_init": False} if policy == "MlpPolicy" else DWC
    return PPO(policy, env, n_steps=64, n_epochs=1, policy_kwargs=options, seed=0).learn(64)


def states_of(source, env="Reach-v0", vecnormalize=None):
    return rollout_states(*load_source(source, vecnormalize), env, None, ())


@pytest.fixture(scope="module")
def dwc():
    return trained("Reach-v0")


@pytest.fixture(scope="module")
def recording(dwc):
    circuit = load_circuit(dwc)
    return lambda **metadata: replace(circuit, metadata=metadata)


def test_only_the_user_has_a_module_imported(recording, monkeypatch):
    code = "import gymnasium as gym; gym.register('Plant-v0', gym.spec('Reach-v0').entry_point, max_episode_steps=20)"
    Path("plant.py").write_text(code)
    monkeypatch.syspath_prepend(Path.cwd())
    recording(env_id="plant:Plant-v0").save("circuit.json")
    with pytest.raises(ExportError, match=r"'plant'.*--gym-packages"):
        evaluate("circuit.json")
    make_report("circuit.json")
    expected = evaluate(recording(env_id="plant:Reach-v0"), episodes=2)
    assert "plant" not in sys.modules
    assert evaluate("circuit.json", episodes=2, gym_packages=["plant"]) == expected
    del sys.modules["plant"], gym.registry["Plant-v0"]


@pytest.mark.parametrize("marker", ["/tmp/new.log", "os.system", "module:name", "here", ["..\\up"], {"a": "b/c"}])
def test_recorded_text_that_may_name_a_file_must_be_repeated(recording, marker):
    Path("here").touch()
    circuit = recording(env_id="Reach-v0", env_kwargs={"marker": marker, "fault": "none", "bonus": 1})
    assert Task.recorded(circuit).env_kwargs == {"fault": "none", "bonus": 1}
    for play in evaluate, states_of, lambda circuit: make_report(circuit, "Reach-v0"):
        with pytest.raises(ExportError, match="--env-kwargs marker:"):
            play(circuit)
    assert open_subject(circuit, env_kwargs={"marker": marker}).task.env_kwargs == circuit.metadata["env_kwargs"]


@pytest.mark.parametrize("marker", ["hopper.xml", "./robots/arm.urdf", "robots", "v1.2", "0.5, 2", ["joint.pos"]])
def test_recorded_text_that_names_no_code_is_passed_on(recording, marker):
    Path("robots").mkdir()
    Path("robots/arm.urdf").touch()
    assert open_subject(recording(env_id="Reach-v0", env_kwargs={"marker": marker})).task.env_kwargs["marker"] == marker


@pytest.mark.parametrize(("marker", "recorded"), [((0.2, 1), {"marker": [0.2, 1]}), (np.inf, None), (print, None)])
def test_an_export_records_only_arguments_that_json_can_hold(recording, marker, recorded):
    assert with_task(recording(), "Reach-v0", {"marker": marker}).metadata.get("env_kwargs") == recorded


@pytest.mark.parametrize("junk", [3.5, "x", [[]], {"a": None}, True, 10**30])
def test_metadata_of_the_wrong_kind_is_no_traceback(recording, junk):
    keys = ("env_id", "frame_stack", "frame_padding", "vecnormalize", "wrappers")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = evaluate(recording(**dict.fromkeys(keys, junk), env_kwargs=[junk]), "Reach-v0", episodes=1)
    assert found == evaluate(recording(), "Reach-v0", episodes=1)


def test_arguments_belong_to_their_task(dwc, recording):
    Path("Old-v0").mkdir()
    dwc.save("Old-v0.zip")
    Path("Old-v0/config.yml").write_text("n_envs: 1")
    for env_id, expected in ("Old-v0", {}), ("Reach-v9", {"bonus": 5}):
        Path("Old-v0/args.yml").write_text(f"env: {env_id}\nenv_kwargs: {{bonus: 5}}")
        for source in "Old-v0.zip", recording(env_id=env_id, env_kwargs={"bonus": 5}):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                assert open_subject(source, "Reach-v0").task.env_kwargs == expected
            assert any("does not get them" in str(warning.message) for warning in caught) != bool(expected)


def test_a_run_folder_that_is_not_played_imports_nothing(dwc):
    Path("Reach-v0").mkdir()
    dwc.save("Reach-v0.zip")
    Path("Reach-v0/config.yml").write_text("env_wrapper: absent.Wrapper")
    Path("Reach-v0/args.yml").write_text("env: absent:Reach-v0\ngym_packages: [absent]")
    assert make_report(".").env_id == "Reach-v0"
    with pytest.raises(ExportError, match=r"absent\.Wrapper.*--trust"):
        evaluate(".")
    with pytest.raises(ExportError, match="absent cannot be imported"):
        evaluate(".", trust=True)


@pytest.mark.parametrize(
    ("config", "args"),
    [
        ("env_wrapper: named.Wrapper", "env: Reach-v0"),
        ("vec_env_wrapper: [{named.Wrapper: {a: 1}}]", "env: Reach-v0"),
        ("env_wrapper: {gymnasium.wrappers.RecordVideo: {video_folder: ran}}", "env: Reach-v0"),
        ("n_envs: 1", "env: named:Named-v0"),
        ("n_envs: 1", "env: Named-v0\ngym_packages: [named]"),
        ("env_kwargs: {marker: named.py}", "env: Reach-v0"),
    ],
)
def test_a_run_folder_has_no_code_run_unasked(dwc, config, args, monkeypatch):
    Path("named.py").write_text("open('ran', 'w').close()")
    monkeypatch.syspath_prepend(Path.cwd())
    Path("run").mkdir()
    dwc.save("run.zip")
    Path("run/config.yml").write_text(config)
    Path("run/args.yml").write_text(args)
    for play in evaluate, load_agent:
        with pytest.raises(ExportError, match="--trust"):
            play("run.zip")
    assert not Path("ran").exists()


def test_a_student_and_its_circuit_bring_their_task():
    config = {"env_wrapper": "sb3_contrib.common.wrappers.TimeFeatureWrapper", "frame_stack": 2}
    task = Task("Reach-v0", {"bonus": 3}, config)
    model = trained(task.make_vec_env())
    model.dwc_task = task.as_record()
    model.save("student.zip")
    load_circuit("student.zip").save("circuit.json")
    expected = evaluate_policy(model, task.make_vec_env(seed=5), 1)[0]
    for source in "student.zip", "circuit.json", model, load_agent("student.zip"):
        assert evaluate(source, episodes=1, seed=5).mean == pytest.approx(expected, abs=1e-5)
    assert not task.needs_trust and replace(task, env_id="plant:Plant-v0").needs_trust


@pytest.mark.parametrize(
    ("wrap", "words"),
    [
        (lambda env: RescaleAction(env, np.float32(0), np.float32(1)), "RescaleAction.*actions from 0 to 1.*-2 to 2"),
        (lambda env: RescaleObservation(env, np.float32(0), np.float32(5)), "observations from 0 to 5.*-1 to 1"),
        (lambda env: TransformObservation(env, np.negative, None), "inside .*TransformObservation"),
    ],
)
def test_every_way_to_play_refuses_missing_wrappers(wrap, words):
    trained(wrap(gym.make("Pendulum-v1"))).save("model.zip")
    circuit, env = load_circuit("model.zip"), "Pendulum-v1"
    assert len(recorded_wrappers(circuit)) == 1
    for play in open_subject, load_agent, states_of, make_report:
        with pytest.raises(ExportError, match=words):
            play("model.zip", env)
    with pytest.raises(ExportError, match=words):
        evaluate(circuit, env)


def test_a_wrapper_that_is_part_of_the_registered_environment_is_not_missing(monkeypatch):
    def make(**_):
        return NormalizeObservation(gym.make("Reach-v0"))

    monkeypatch.setitem(gym.registry, "Whole-v0", gym.envs.registration.EnvSpec("Whole-v0", make, max_episode_steps=9))
    subject = open_subject(trained(gym.make("Whole-v0")))
    assert abs(subject.policy.sensors[1].mean) < 5 and "vecnormalize" not in subject.policy.metadata


def test_names_in_an_older_file_are_not_judged_by_their_parts(recording):
    names = [
        "mine.AppendLastRewardToObs",
        "mine.Monitor",
        "gymnasium.wrappers.ClipReward",
        "rl_zoo3.wrappers.FrameSkip",
    ]
    kept = recorded_wrappers(recording(wrappers=names))
    assert [name in kept for name in names] == [True, True, False, True]


@pytest.mark.parametrize("env_id", ["Reach-v0", "Pendulum-v1"])  # float64 and float32 statistics
def test_a_live_normalize_observation_is_folded_in_exactly(env_id):
    inner = NormalizeObservation(gym.make(env_id))
    model = trained(gym.wrappers.NormalizeReward(inner))
    inner.update_running_mean = False
    with pytest.warns(ExportWarning, match="folded in"):
        subject = open_subject(model)
    circuit = subject.policy
    at = np.stack([circuit.bit_thresholds[circuit.bit_sensors == i] for i in range(len(circuit.sensors))], axis=1)
    raw = np.random.default_rng(0).permuted(np.tile([*at, *np.nextafter(at, -np.inf)], (20, 1)), axis=0)
    expected = model.predict(inner.observation(raw), deterministic=True)[0]
    assert np.array_equal(circuit.predict(raw)[0], expected) and len(np.unique(expected)) > 3
    assert not recorded_wrappers(circuit) and circuit.sensors[0].high == inner.env.observation_space.high[0]
    model.save("model.zip")
    assert "NormalizeObservation" in recorded_wrappers(load_circuit("model.zip"))[0]


def test_normalize_observation_under_another_wrapper_is_not_folded_in():
    circuit = load_circuit(trained(TransformObservation(NormalizeObservation(gym.make("Reach-v0")), np.tanh, None)))
    assert "NormalizeObservation" in recorded_wrappers(circuit)[0] and abs(circuit.sensors[1].mean) < 1


def test_a_second_vecnormalize_is_not_lost():
    circuit = load_circuit(trained(VecNormalize(VecNormalize(make_vec_env("Reach-v0")))))
    assert "VecNormalize" in recorded_wrappers(circuit)[0]
    circuit = load_circuit(trained(VecNormalize(VecNormalize(make_vec_env("Reach-v0")), norm_obs=False)))
    assert not recorded_wrappers(circuit) and circuit.sensors[1].mean == pytest.approx(1000, abs=50)


@pytest.mark.parametrize("stack_first", [False, True])
def test_frames_are_padded_as_in_training(stack_first):
    env = make_vec_env("Reach-v0", seed=0)
    env = VecNormalize(VecFrameStack(env, 3)) if stack_first else VecFrameStack(VecNormalize(env), 3)
    model = trained(env)
    statistics = model.get_vec_normalize_env()
    statistics.training = False
    model.save("model.zip")
    statistics.save("statistics.pkl")
    load_circuit(model).save("circuit.json")
    first = states_of(model)[0]
    start = load_circuit(model).registers[1].rule.start
    assert first.shape == (2,) and start == pytest.approx(0 if stack_first else statistics.obs_rms.mean[1])
    assert np.array_equal(first, states_of("circuit.json")[0])
    assert np.array_equal(first, states_of("model.zip", vecnormalize="statistics.pkl")[0])
    env.seed(4)
    observation, done = env.reset(), [False]
    while not done[0]:
        observation, _, done, infos = env.step(model.predict(observation, deterministic=True)[0])
    assert evaluate("circuit.json", "Reach-v0", episodes=1, seed=4).mean == pytest.approx(infos[0]["episode"]["r"])


def test_a_float_agents_words_need_not_hold_the_padding():
    model = trained(VecFrameStack(VecNormalize(make_vec_env("Reach-v0", seed=0)), 2), "MlpPolicy")
    exact, rounded = (evaluate(model, episodes=5, obs_bits=bits, action_bits=bits) for bits in (None, 20))
    assert rounded.returns == pytest.approx(exact.returns, rel=1e-3)


def test_a_live_models_workers_give_its_task_and_survive():
    def make():
        return gym.wrappers.TransformReward(gym.make("Reach-v0", bonus=2, max_episode_steps=5), lambda reward: reward)

    env = SubprocVecEnv([make], "fork")
    model = trained(env)
    task = open_subject(model).task
    assert (task.env_id, task.env_kwargs) == ("Reach-v0", {"bonus": 2, "max_episode_steps": 5})
    assert env.reset().shape == (1, 2)
    env.close()
    assert len(evaluate(model, "Reach-v0", episodes=1).returns) == 1


def test_a_tasks_vec_env_is_sb3s():
    config = {"frame_stack": 2, "vec_env_wrapper": "stable_baselines3.common.vec_env.VecCheckNan"}
    ours = Task("Reach-v0", {"max_episode_steps": 7}, config).make_vec_env(2, seed=3)
    theirs = VecFrameStack(make_vec_env(lambda: gym.make("Reach-v0", max_episode_steps=7), 2, seed=3), 2)
    assert ours.observation_space == theirs.observation_space and np.array_equal(ours.reset(), theirs.reset())
    ends = set()
    for actions in np.random.default_rng(0).normal(size=(40, 2, 1)):
        (*mine, infos), (*expected, expected_infos) = ours.step(actions), theirs.step(actions)
        np.testing.assert_equal(mine, expected)
        for key in "terminal_observation", "TimeLimit.truncated":
            np.testing.assert_equal([info.get(key) for info in infos], [info.get(key) for info in expected_infos])
        ends |= {info["TimeLimit.truncated"] for info in infos if "episode" in info}
    assert ends == {True, False}


class Renamed(BasePolicy):
    pass


class Halved(BasePolicy):
    def _predict(self, observation, deterministic=False):
        return super()._predict(observation, deterministic) / 2


def test_a_subclassed_or_compiled_policy_is_a_dwc():
    model = trained(VecMonitor(VecNormalize(make_vec_env("Reach-v0"))), Renamed)
    expected = evaluate(model, episodes=2)
    model.policy = th.compile(model.policy, backend="eager")
    assert isinstance(open_subject(model).policy, Circuit) and evaluate(model, episodes=2) == expected
    assert make_report(model).metadata["vecnormalize"]


def test_a_subclass_that_acts_otherwise_is_played_as_it_is_and_not_exported():
    older = PPO("DWCPolicy", "Reach-v0", policy_kwargs=DWC)
    older.policy_class = Halved  # The class is named in the zip, and its weights say nothing of it.
    for model in older, (halved := trained("Reach-v0", Halved)):
        with pytest.raises(ExportError, match=r"code of your own.*_predict"):
            load_circuit(model)
    halved.save("model.zip")
    expected = evaluate_policy(halved, make_vec_env("Reach-v0", seed=5), 1)[0]
    assert evaluate("model.zip", "Reach-v0", episodes=1, seed=5, trust=True).mean == pytest.approx(expected, abs=1e-5)


def test_a_sweeps_best_model_gets_its_own_statistics():
    env = VecNormalize(make_vec_env("Reach-v0", seed=0))
    model = trained(env)
    model.save("best_model.zip")
    env.save("best_vecnormalize.pkl")
    expected = load_circuit(model).bit_thresholds
    Path("Reach-v0").mkdir()
    model.learn(64).save("Reach-v0.zip")
    env.save("Reach-v0/vecnormalize.pkl")
    Path("Reach-v0/config.yml").write_text("normalize: true")
    Path("Reach-v0/args.yml").write_text("env: Reach-v0")
    assert np.array_equal(load_circuit("best_model.zip").bit_thresholds, expected)


def test_an_agents_vec_normalize_still_works():
    env = VecNormalize(make_vec_env("Reach-v0", seed=0))
    trained(env, "MlpPolicy").save("model.zip")
    env.save("statistics.pkl")
    agent = load_agent("model.zip", "Reach-v0", vecnormalize="statistics.pkl")
    copy = pickle.loads(pickle.dumps(agent.vec_normalize))
    copy.set_venv(agent.make_env(seed=1))
    assert np.array_equal(copy.reset(), env.normalize_obs(agent.make_env(seed=1).reset()))


@pytest.mark.parametrize(("member", "size"), [("data", 65 << 20), ("policy.pth", 3 << 30), ("other.pth", 900 << 20)])
def test_a_zip_beyond_the_limits_is_refused_unread(dwc, member, size):
    dwc.save("model.zip")
    with zipfile.ZipFile("model.zip", "a") as archive:
        archive.writestr("other.pth", b"")
        archive.getinfo(member).file_size = size
    for load in load_circuit, lambda path: load_agent(path, "Reach-v0"), lambda path: evaluate(path, "Reach-v0"):
        with pytest.raises(ExportError, match=f"{member}.*{size >> 20:,} MiB, beyond its limit"):
            load("model.zip")


def packed(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


@pytest.mark.parametrize(
    ("weights", "method", "message"),
    [
        (lambda: packed({f"archive/data/{i}": bytes(33 << 20) for i in range(2)}), "DEFLATED", "data/1.*its limit"),
        (lambda: packed({"archive/data.pkl": bytes(5 << 20)}), "STORED", "data.pkl.*limit of 4 MiB"),
        (lambda: b"x", "BZIP2", "other than Deflate"),
    ],
)
def test_the_limits_reach_inside_the_weights(weights, method, message):
    Path("model.zip").write_bytes(packed({"data": "{}", "policy.pth": weights()}, getattr(zipfile, f"ZIP_{method}")))
    with pytest.raises(ExportError, match=message):
        load_circuit("model.zip")


def test_a_zip_may_be_packed_again_with_other_files_in_it(dwc):
    dwc.save("model.zip")
    with zipfile.ZipFile("model.zip") as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    Path("model.zip").write_bytes(packed(members | {"replay_buffer.pkl": bytes(65 << 20)}))
    assert circuit_text(load_circuit("model.zip")) == circuit_text(load_circuit(dwc))


@pytest.mark.parametrize("name", ["config.yml", "args.yml"])
def test_aliases_in_a_runs_settings_are_limited(name):
    Path("Reach-v0").mkdir()
    Path("Reach-v0.zip").touch()
    Path("Reach-v0/config.yml").write_text("n_envs: 1")
    lines = ["a0: &a0 [1]", *(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]" for i in range(12)), "env_kwargs: {a: *a12}"]
    Path("Reach-v0", name).write_text("\n".join(lines))
    with pytest.raises(ExportError, match=f"{name}, line .*limit"):
        find_run(".")
