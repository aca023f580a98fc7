"""Distil on random awkward --io files, and check with Yosys that no export passes its budget.

python benchmarks/io_budget.py [--cases 60] [--first 0] [--planned]

Cases go through the families in turn. --planned skips Yosys, and takes the emitter's own bound, which is quicker.
"""

import argparse
import json
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from stable_baselines3.common.env_util import make_vec_env

import hw_export
import sb3_dwc
from hw_export.flow import synthesize
from hw_export.fpga.parts import COUNTED, Family
from hw_export.ports.layout import build_interface
from hw_export.rules.guard.from_rules import add_guards
from hw_export.verilog import RtlOptions, emit_rtl
from sb3_dwc.distillation.dagger import Distilled

SENSORS = 3


class Drift(gym.Env):
    """Readings that wander whatever is done, and then their speeds, which only the teacher sees. Errors cost."""

    observation_space = spaces.Box(-np.inf, np.inf, (2 * SENSORS,))

    def __init__(self, case: "Case") -> None:
        self.action_space, self._case = case.actions, case

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self._steps, self._state = 0, self.np_random.normal(size=2 * SENSORS)
        return self._moved(), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict]:
        error = action - self._case.predict(self._seen)[0]
        return self._moved(), -float(error @ error), False, self._steps > 25, {}

    def _moved(self) -> np.ndarray:
        places, speeds = self._state.reshape(2, -1)
        speeds += 0.5 * self.np_random.normal(size=SENSORS) - 0.1 * speeds - 0.1 * places
        places += 0.1 * speeds
        self._steps += 1
        self._seen = np.append(self._case.centres + self._case.spreads * places, speeds).astype(np.float32)
        return self._seen


class Case:
    """A teacher, the words of its converters, and a budget, all drawn from a seed."""

    def __init__(self, seed: int) -> None:
        self._rng = rng = np.random.default_rng(seed)
        self.seed, self.family = seed, COUNTED[seed % len(COUNTED)]
        self.spreads = 10 ** rng.uniform(-3, 3, SENSORS)
        self.centres = self.spreads * rng.choice([0, 0, 3, -40], SENSORS)
        self.memory, self.guarded, self.discrete = (rng.random(3) < [0.5, 0.25, 0.25]).tolist()
        self.actions = spaces.MultiDiscrete([3, 2]) if self.discrete else spaces.Box(-2, 5, (2,))
        self._weights = rng.normal(size=(2, 2 * SENSORS, 2)) * np.repeat([1, self.memory], SENSORS)[:, None]
        self.budget = int(rng.integers(150, 400) * (1 + self.guarded) * 6 / self.family.lut_inputs)
        inputs = map(self._word, self.centres, 4 * self.spreads)
        outputs = [self._choice_word() if self.discrete else self._word(1.5, 3.5, least=6, slack=1) for _ in range(2)]
        self.io = {
            side: [{"index": i, **word} for i, word in enumerate(words)]
            for side, words in (("inputs", inputs), ("outputs", outputs))
        }

    def _word(self, centre: float, reach: float, least: int = 3, slack: float = 30) -> dict[str, Any]:
        """Of any width and sign, inverted or not, and up to ``slack`` times too wide; or with its scale left open."""
        rng = self._rng
        word = {"bits": int(rng.choice([*range(least, 19), 24, 32])), "signed": bool(rng.integers(2))}
        if rng.random() < 0.2:
            return word
        wide, half = reach * 1.1 * slack ** rng.random() ** 2, 2 ** (word["bits"] - 1)
        scale, middle = rng.choice([1, 1, -1]) * wide / half, centre + rng.uniform(-1, 1) * (wide - reach)
        return word | {"scale": float(scale), "offset": float(middle - scale * half * (not word["signed"]))}

    def _choice_word(self) -> dict[str, Any]:
        return {"bits": 12, "signed": True, "scale": 1 / int(self._rng.integers(1, 900)), "offset": 1.0}

    def predict(self, observation: np.ndarray, *_: Any, **__: Any) -> tuple[np.ndarray, None]:
        state = (observation - np.append(self.centres, [0] * SENSORS)) / np.append(self.spreads, [1] * SENSORS)
        first, second = state @ self._weights
        level = np.tanh(0.5 * first + 0.5 * np.sin(second))
        return ((level + 1) / 2.01 * self.actions.nvec).astype(int) if self.discrete else 1.5 + 3.5 * level, None

    def student(self, folder: Path) -> Distilled:
        """A guarded teacher is a first student, with a rule added."""
        (io := folder / "io.json").write_text(json.dumps(self.io))
        options = {"io": io, "memory": self.memory, "sensors": range(SENSORS), "seed": self.seed, "progress_bar": False}

        def distill(teacher: Any, budget: int, family: Family) -> Distilled:
            env = make_vec_env(lambda: Drift(self), 16)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The words of|The student is far worse")  # than a cost of 0
                return sb3_dwc.distill(teacher, env, minutes=0.04, max_luts=budget, family=family.name, **options)

        if not self.guarded:
            return distill(self, self.budget, self.family)
        teacher = hw_export.load_circuit(distill(self, 200, COUNTED[0]).model)
        when = {"obs_0": [float(self.centres[0] + self.spreads[0]), np.inf]}
        rule = {"when": when, "then": {"action_0": [0, 1] if self.discrete else [-1.0, 3.0]}}
        return distill(add_guards(teacher, [rule]), self.budget, self.family)


def exported_luts(circuit: hw_export.Circuit, family: Family, planned: bool) -> int:
    """Of the export that names nothing but the part."""
    rtl = emit_rtl(circuit, build_interface(circuit), RtlOptions(part=family.example))
    return rtl.luts.total() if planned else synthesize(rtl, route=False).total["LUT"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cases", type=int, default=60)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--planned", action="store_true")
    args, over = parser.parse_args(), 0
    print("| Case | Family | Sensors' bits | Registers | Guards | Budget | Price | LUTs |")
    print("|--:|---|---|--:|--:|--:|--:|--:|")
    for case in map(Case, range(args.first, args.first + args.cases)):
        with tempfile.TemporaryDirectory() as folder:
            result = case.student(Path(folder))
        circuit, bits = hw_export.load_circuit(result.model), ", ".join(str(own["bits"]) for own in case.io["inputs"])
        luts = exported_luts(circuit, case.family, args.planned)
        row = case.seed, case.family.name, bits, len(circuit.registers), len(circuit.guards), case.budget, result.luts
        print("|", *(f"{cell} |" for cell in (*row, luts)), flush=True)
        over += luts > case.budget
    print(f"{over} of {args.cases} exports went over their budgets.")
    return int(over > 0)


if __name__ == "__main__":
    sys.exit(main())
