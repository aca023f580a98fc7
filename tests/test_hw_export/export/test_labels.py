"""Each label says where in MuJoCo's data its value is; the real environment must agree."""

import gymnasium as gym
import numpy as np
import pytest

from hw_export.sources.envs.labels import task_labels
from hw_export.sources.envs.tasks import Task

TASKS = (
    "Ant HalfCheetah Hopper Humanoid HumanoidStandup InvertedPendulum InvertedDoublePendulum Reacher Swimmer Walker2d"
)
CASES = [(f"{name}-v{version}", {}) for name in TASKS.split() for version in (4, 5)] + [
    ("Pusher-v5", {}),  # v4 needs MuJoCo 2
    ("Ant-v4", {"use_contact_forces": True, "exclude_current_positions_from_observation": False}),
    ("Ant-v5", {"include_cfrc_ext_in_observation": False}),
    ("Hopper-v5", {"exclude_current_positions_from_observation": False}),
    ("Humanoid-v5", {"include_cinert_in_observation": False, "include_qfrc_actuator_in_observation": False}),
]


@pytest.mark.parametrize(("env_id", "kwargs"), CASES)
def test_each_label_points_at_its_observation(env_id, kwargs):
    sensors, actions = task_labels(Task(env_id, kwargs))
    env = gym.make(env_id, **kwargs).unwrapped
    assert (len(sensors), len(actions)) == (env.observation_space.shape[0], env.action_space.shape[0])
    assert len({label.name for label in sensors}) == len(sensors)

    # Distinct values, small enough to escape every clip.
    fields = ("qpos", "qvel", "cinert", "cvel", "qfrc_actuator", "qfrc_constraint", "cfrc_ext", "xpos")
    scope, rng = {field: getattr(env.data, field) for field in fields}, np.random.default_rng(0)
    for array in scope.values():
        array[...] = rng.uniform(-1, 1, array.shape)
    for label, value in zip(sensors, env._get_obs(), strict=True):
        if label.name.startswith("fingertip minus target"):
            gap = env.data.body("fingertip").xpos - env.data.body("target").xpos
            assert value == gap["xyz".index(label.name[-1])]
        else:
            assert value == pytest.approx(eval(label.source, {"sin": np.sin, "cos": np.cos}, scope)), label


@pytest.mark.parametrize(
    ("env_id", "index", "name", "unit"),
    [
        ("Hopper-v4", 0, "torso z position", "m"),
        ("Hopper-v4", 5, "torso x velocity", "m/s"),
        ("HalfCheetah-v5", 13, "bfoot angular velocity", "rad/s"),
        ("Walker2d-v4", 5, "thigh left angle", "rad"),
        ("Ant-v4", 1, "torso quaternion w", ""),
        ("Humanoid-v4", 22, "torso x velocity", "m/s"),
        ("Humanoid-v5", 54, "torso mass", "kg"),
        ("CartPole-v1", 2, "pole angle", "rad"),
    ],
)
def test_names_from_gymnasiums_tables(env_id, index, name, unit):
    label = task_labels(Task(env_id))[0][index]
    assert (label.name, label.unit) == (name, unit)


def test_actions_follow_the_actuators_and_frames_are_oldest_first():
    assert [label.name for label in task_labels(Task("Ant-v5"))[1][:3]] == ["hip 4", "ankle 4", "hip 1"]
    stacked = task_labels(Task("Pendulum-v1", config={"frame_stack": 2}))[0]
    assert [label.name for label in stacked[::3]] == ["cos(angle) (t-1)", "cos(angle)"]
    assert task_labels(Task("missing_module:Hopper-v4")) == ([], [])
