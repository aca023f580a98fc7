"""Names and units for the observations and actions of Gymnasium's MuJoCo and classic control tasks."""

import re
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import gymnasium as gym

from hw_export.circuit import Circuit
from hw_export.sources.envs.tasks import Task


@dataclass(frozen=True)
class Label:
    """``source`` is the entry of MuJoCo's ``data`` that the value is taken from, where there is one."""

    name: str
    unit: str = ""
    source: str = ""


_CAR = [Label("position", "m"), Label("velocity", "m/step")]
_CLASSIC = {
    "Pendulum": (
        [Label("cos(angle)"), Label("sin(angle)"), Label("angular velocity", "rad/s")],
        [Label("torque", "N m")],
    ),
    "CartPole": (
        [
            Label("cart position", "m"),
            Label("cart velocity", "m/s"),
            Label("pole angle", "rad"),
            Label("pole angular velocity", "rad/s"),
        ],
        [Label("push left or right")],
    ),
    "MountainCar": (_CAR, [Label("push left, none or right")]),
    "MountainCarContinuous": (_CAR, [Label("force")]),
}
# How many leading positions each walking task hides by default.
_HIDDEN = {"Ant": 2, "HalfCheetah": 1, "Hopper": 1, "Humanoid": 2, "HumanoidStandup": 2, "Swimmer": 2, "Walker2d": 1}
_OTHERS = ("InvertedPendulum", "InvertedDoublePendulum", "Pusher", "Reacher")
_PLAIN_JOINTS = {
    "rootx": "torso x",
    "rootz": "torso z",
    "rooty": "torso",
    "slider1": "tip x",
    "slider2": "tip y",
    "free_body_rot": "tip",
    "slider": "cart",
    "hinge": "pole",
    "hinge2": "upper pole",
}
_FREE, _SLIDE = 0, 2  # mjtJoint
_INERTIA = [
    *((f"inertia {axes}", "kg m²") for axes in ("xx", "yy", "zz", "xy", "xz", "yz")),
    *((f"mass moment {axis}", "kg m") for axis in "xyz"),
    ("mass", "kg"),
]
# MuJoCo's spatial vectors have the rotation first.
_MOTION = [*((f"CoM angular velocity {a}", "rad/s") for a in "xyz"), *((f"CoM velocity {a}", "m/s") for a in "xyz")]
_CONTACT = [*((f"contact torque {a}", "N m") for a in "xyz"), *((f"contact force {a}", "N") for a in "xyz")]


def circuit_labels(circuit: Circuit, task: Task | None) -> tuple[list[Label], list[Label]]:
    """Return a label for each sensor and each action: the task's, where they fit and the circuit has no own names."""

    def merged(names: list[str], labels: list[Label]) -> list[Label]:
        if len(labels) != len(names):
            return list(map(Label, names))
        return [
            label if re.fullmatch(r"(obs|action)_\d+", name) else replace(label, name=name)
            for name, label in zip(names, labels, strict=True)
        ]

    sensors, actions = task_labels(task) if task else ([], [])
    return merged([s.name for s in circuit.sensors], sensors), merged([a.name for a in circuit.actions], actions)


def task_labels(task: Task) -> tuple[list[Label], list[Label]]:
    """Return a label for each observation and for each action; both lists are empty for a task that is not known."""
    # The id may come from a file, so it is only looked up: "module:Name-v0" imports nothing here.
    spec = gym.registry.get(task.env_id)
    if spec is None or spec.namespace is not None:
        return [], []
    if (name := spec.name.removesuffix("NoVel")) in _CLASSIC:
        sensors, actions = _CLASSIC[name]
    elif spec.name in (*_HIDDEN, *_OTHERS) and spec.version in (4, 5):
        with closing(task.make_bare()) as env:
            model = env.unwrapped.model  # type: ignore[attr-defined]
            sensors = _observations(spec.name, spec.version, {**spec.kwargs, **task.env_kwargs}, model)
            actions = [Label(_joint_name(model, joint)) for joint in model.actuator_trnid[:, 0]]
    else:
        return [], []
    ages = range(task.frames - 1, -1, -1)
    return [replace(s, name=f"{s.name} (t-{age})") if age else s for age in ages for s in sensors], actions


def _observations(name: str, version: int, options: dict[str, Any], model: Any) -> list[Label]:
    """Follow each environment's ``_get_obs``."""
    position, velocity, force = _joint_labels(model)
    if name == "InvertedPendulum":
        return position + velocity
    if name == "InvertedDoublePendulum":
        constraint = _sourced([(f"{n} constraint force", u) for n, u in force], "qfrc_constraint")
        angles = _wave("sin", position[1:]) + _wave("cos", position[1:])
        return position[:1] + angles + velocity + constraint[: 1 if version == 5 else None]
    if name == "Pusher":
        places = [label for body in ("tips_arm", "object", "goal") for label in _place(model, body)]
        return position[:7] + velocity[:7] + places
    if name == "Reacher":
        gap = [Label(f"fingertip minus target {axis}", "m") for axis in "xyz"[: 2 if version == 5 else 3]]
        return _wave("cos", position[:2]) + _wave("sin", position[:2]) + position[2:] + velocity[:2] + gap

    hidden = _HIDDEN[name] if options.get("exclude_current_positions_from_observation", True) else 0
    labels = position[hidden:] + velocity
    # v5 leaves out what is always zero: the world's rows, and the actuator forces on the free joint.
    body, dof = (1, 6) if version == 5 else (0, 0)
    extras = {"cfrc_ext": _per_body(model, "cfrc_ext", _CONTACT, body)}
    if name.startswith("Humanoid"):
        extras = {
            "cinert": _per_body(model, "cinert", _INERTIA, body),
            "cvel": _per_body(model, "cvel", _MOTION, body),
            "qfrc_actuator": _sourced([(f"{n} actuator force", u) for n, u in force], "qfrc_actuator")[dof:],
            **extras,
        }
    elif name != "Ant" or (version == 4 and not options.get("use_contact_forces")):
        extras = {}
    return labels + [
        x for key, part in extras.items() if options.get(f"include_{key}_in_observation", True) for x in part
    ]


def _joint_labels(model: Any) -> tuple[list[Label], list[Label], list[tuple[str, str]]]:
    """Labels for ``qpos`` and ``qvel``, and each degree of freedom's name and unit of force."""
    position, velocity, force = [], [], []
    for joint, kind in enumerate(model.jnt_type):
        name = _joint_name(model, joint)
        if kind == _FREE:
            position += [(f"torso {a} position", "m") for a in "xyz"] + [(f"torso quaternion {a}", "") for a in "wxyz"]
            velocity += [(f"torso {a} velocity", "m/s") for a in "xyz"]
            velocity += [(f"torso angular velocity {a}", "rad/s") for a in "xyz"]
            force += [(f"torso {a}", "N") for a in "xyz"] + [(f"torso about {a}", "N m") for a in "xyz"]
        else:
            slides = kind == _SLIDE
            position.append((f"{name} position", "m") if slides else (f"{name} angle", "rad"))
            velocity.append((f"{name} velocity", "m/s") if slides else (f"{name} angular velocity", "rad/s"))
            force.append((name, "N" if slides else "N m"))
    return _sourced(position, "qpos"), _sourced(velocity, "qvel"), force


def _joint_name(model: Any, joint: int) -> str:
    name = model.joint(joint).name or f"joint {joint}"
    return _PLAIN_JOINTS.get(name, name.removesuffix("_joint").replace("_", " "))


def _sourced(names: list[tuple[str, str]], field: str) -> list[Label]:
    return [Label(name, unit, f"{field}[{i}]") for i, (name, unit) in enumerate(names)]


def _wave(function: str, angles: list[Label]) -> list[Label]:
    return [Label(f"{function}({angle.name})", "", f"{function}({angle.source})") for angle in angles]


def _place(model: Any, name: str) -> list[Label]:
    row = model.body(name).id
    return [Label(f"{name.replace('_', ' ')} {axis}", "m", f"xpos[{row}, {i}]") for i, axis in enumerate("xyz")]


def _per_body(model: Any, field: str, columns: list[tuple[str, str]], first: int) -> list[Label]:
    return [
        Label(f"{model.body(row).name.replace('_', ' ') or f'body {row}'} {name}", unit, f"{field}[{row}, {column}]")
        for row in range(first, model.nbody)
        for column, (name, unit) in enumerate(columns)
    ]
