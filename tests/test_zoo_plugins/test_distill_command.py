"""What `sb3-dwc distill` records, prints and writes."""

import json
import shlex
import shutil
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from counted_time import counted_time  # noqa: F401
from gymnasium.envs.classic_control import PendulumEnv
from stable_baselines3 import TD3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

import hw_export
from hw_export.cli import main as export_main
from sb3_dwc.distillation import dagger
from sb3_dwc.distillation.budget import search
from zoo_plugins.cli import main
from zoo_plugins.evaluation.subjects import open_subject
from zoo_plugins.evaluation.teachers import open_teacher

pytestmark = pytest.mark.usefixtures("counted_time")
QUICK = ["--minutes", "0.03", "--lut-layers", "8"]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path)])
    monkeypatch.setattr(search, "_SAMPLES", 2048)


def save_teacher(path="teacher.zip", env="Pendulum-v1"):
    TD3("MlpPolicy", env, buffer_size=1, policy_kwargs={"net_arch": [8]}).save(path)


def run_printed(text):
    commands = [shlex.split(line[line.index(": sb3-dwc") + 2 :]) for line in text.splitlines() if ": sb3-dwc" in line]
    for program, *words in commands:
        assert (export_main(words) if program.endswith("export") else main([*words, "--episodes", "1"])) == 0
    return len(commands)


def test_a_student_records_its_whole_task_and_the_printed_commands_run(capsys):

    Path("own_plant.py").write_text(
        "import gymnasium as gym\n"
        "gym.register('Own-v0', 'gymnasium.envs.classic_control:PendulumEnv', max_episode_steps=10)\n"
    )
    Path("run/Own-v0").mkdir(parents=True)
    Path("run/Own-v0/args.yml").write_text("{env: Own-v0, gym_packages: [own_plant]}")
    wrapper = {"gymnasium.wrappers.RescaleAction": {"min_action": -1.0, "max_action": 1.0}}
    Path("run/Own-v0/config.yml").write_text(json.dumps({"env_wrapper": [wrapper], "frame_stack": 2}))
    env = make_vec_env(lambda: gym.wrappers.RescaleAction(PendulumEnv(), -1.0, 1.0))
    save_teacher("run/Own-v0.zip", VecFrameStack(env, 2))
    assert main(["distill", "run", "--trust", "--env-kwargs", "g:3.5", "-o", "my student", *QUICK]) == 0
    printed = capsys.readouterr().out
    assert "return on 16 fresh episodes" in printed
    task = open_subject("my student.zip", trust=True).task
    assert (task.env_id, task.env_kwargs, task.gym_packages, task.frames) == ("Own-v0", {"g": 3.5}, ["own_plant"], 1)
    assert task.config["env_wrapper"] == [wrapper]
    assert run_printed(printed) == 2


def test_the_student_of_a_folder_keeps_its_rule_and_is_shown_how_to_keep_its_words(capsys):
    for path in (Path(__file__).parents[2] / "examples/motor").glob("*.*"):
        shutil.copy(path, path.name)
    hw_export.export("circuit.json", "hw", io="io.yml", guard="rules.yml", safe_action=-3, watchdog_ms=20)
    flags = ["--env", "motor:Motor-v0", "--max-luts", "150", "--part", "up5k", "--minutes", "0.05"]
    assert main(["distill", "hw", *flags]) == 0
    assert run_printed(capsys.readouterr().out) == 3
    assert main(["check", "student_hw", "rules.yml", "--verdicts-only"]) == 0
    ours, theirs = (json.loads(Path(folder, "manifest.json").read_text()) for folder in ("student_hw", "hw"))
    assert (ours["inputs"], ours["outputs"]) == (theirs["inputs"], theirs["outputs"])
    assert ours["shell"]["safe_words"] == theirs["shell"]["safe_words"] != [0]


def test_one_worker_opens_one_copy_of_the_plant_at_a_time(monkeypatch):
    opened, most = set(), []

    class Rig(PendulumEnv):
        def __init__(self):
            super().__init__()
            opened.add(self)
            most.append(len(opened))

        def close(self):
            opened.discard(self)

    monkeypatch.setitem(gym.registry, "Rig-v0", gym.envs.registration.EnvSpec("Rig-v0", Rig, max_episode_steps=5))
    save_teacher()
    assert main(["distill", "teacher.zip", "--env", "Rig-v0", "--workers", "1", *QUICK]) == 0
    assert (max(most), opened) == (1, set())


def test_neither_the_teacher_nor_a_file_that_appears_meanwhile_is_overwritten(monkeypatch, capsys):
    save_teacher()
    assert main(["distill", "teacher", "--env", "Pendulum-v1", "-o", "teacher.zip", "--force", *QUICK]) == 1
    assert "the teacher's own file" in capsys.readouterr().err
    distill = dagger.distill
    monkeypatch.setattr(dagger, "distill", lambda *a, **k: Path("student.zip").write_text("mine") and distill(*a, **k))
    assert main(["distill", "teacher", "--env", "Pendulum-v1", *QUICK]) == 0
    assert "Saved the student to student-2.zip." in capsys.readouterr().out
    assert Path("student.zip").read_text() == "mine"
    assert hw_export.load_circuit("student-2.zip").metadata["env_id"] == "Pendulum-v1"


@pytest.mark.filterwarnings("ignore:The student is far worse")
def test_a_class_in_the_module_of_its_plant_teaches_and_the_printed_commands_run(capsys):
    Path("own_rig.py").write_text(
        "import gymnasium as gym\n"
        "gym.register('OwnRig-v0', 'gymnasium.envs.classic_control:PendulumEnv', max_episode_steps=10)\n"
        "class Smooth:\n"
        "    last = 0\n"
        "    def predict(self, observation):\n"
        "        self.last = (self.last - observation[1]) / 2\n"
        "        return self.last\n"
    )
    Path("io.yml").write_text("inputs: [{name: cos}, {name: sin, bits: 9, scale: 0.004}, {name: speed}]")
    flags = ["--env", "OwnRig-v0", "--sensors", "sin", "--io", "io.yml", *QUICK]
    assert main(["distill", "own_rig:Smooth", *flags]) == 0
    printed = capsys.readouterr().out
    assert "an object with predict" in printed
    assert "Its memory holds obs_1_" in printed
    assert open_subject("student.zip", trust=True).task.gym_packages == ["own_rig"]
    assert run_printed(printed) == 2
    port = json.loads(Path("student_hw/manifest.json").read_text())["inputs"][1]
    assert (port["name"], port["bits"], port["scale"]) == ("sin", 9, 0.004)


def test_a_saved_policy_sees_what_its_vecnormalize_makes_of_observations():
    env = VecNormalize(make_vec_env("Pendulum-v1"))
    model = TD3("MlpPolicy", env, buffer_size=50, policy_kwargs={"net_arch": [8]}).learn(50)
    model.policy.save("policy.pth")
    env.save("statistics.pkl")
    seen = np.float32([[0.6, 0.8, 3], [1, 0, -1]])
    teacher = open_teacher("policy.pth", "Pendulum-v1", vecnormalize="statistics.pkl").policy
    np.testing.assert_allclose(teacher.predict(seen)[0], model.predict(env.normalize_obs(seen))[0])
    assert main(["distill", "policy.pth", "--env", "Pendulum-v1", "--vecnormalize", "statistics.pkl", *QUICK]) == 0
