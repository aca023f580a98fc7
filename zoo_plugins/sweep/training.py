"""Training one run, from its start or from its last checkpoint."""

import io
import math
import pickle
import tempfile
import threading
import time
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import torch
from huggingface_sb3 import EnvironmentName
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger, make_output_format

from hw_export.files.atomic import write_file
from hw_export.sources.models.run_folder import Run
from zoo_plugins.evaluation.bench import Bench
from zoo_plugins.evaluation.subjects import open_run
from zoo_plugins.sweep import checkpoints
from zoo_plugins.sweep.folder import RunFolder, RunSpec
from zoo_plugins.sweep.zoo import set_up

# Choosing a checkpoint, confirming a stop and scoring each have seeds of their own.
SELECTION_SEED = 1_000_000
CONFIRMATION_SEED = 1_100_000
CONFIRMATION_FACTOR = 5
_PROGRESS_SECONDS = 2.0


class Paused(BaseException):
    """The run was asked to stop, and nothing is lost. Like KeyboardInterrupt, it passes every `except Exception`."""


class _TargetReached(Exception):
    pass


@dataclass
class _Snapshot:
    """A model's zip and, under VecNormalize, the statistics of the same moment."""

    steps: int
    model: bytes
    statistics: bytes | None


@dataclass
class _History:
    curve: list[tuple[int, float]] = field(default_factory=list)
    best: _Snapshot | None = None
    resumes: int = 0


def train(run: RunFolder, pause: threading.Event, device: str) -> None:
    """Train to the end or the target, and write trained.json. Raises `Paused` soon after ``pause`` is set."""
    spec, checkpoint = run.spec, checkpoints.latest(run.path)
    spent = (run.read("progress") or {}).get("cpu_seconds", 0.0) if checkpoint else 0.0
    clock = time.process_time() - spent
    if checkpoint is None:
        history = _History()
        manager, model = set_up(spec, run.path, spec.seed, device=device)
    else:
        history = checkpoints.rewind(checkpoint)
        history.resumes += 1
        # The run's own seed would replay the start states and the exploration noise of its first steps.
        seed = int(np.random.SeedSequence([spec.seed, checkpoints.steps_of(checkpoint)]).generate_state(1)[0] // 2)
        manager, model = set_up(spec, run.path, seed, checkpoint / checkpoints.MODEL, device)
        checkpoints.restore_buffer(checkpoint, model)
        print(f"Resuming at step {model.num_timesteps}")
    model.set_logger(Logger(str(run.path), [make_output_format("tensorboard", str(run.path / "tensorboard"))]))
    supervisor = _Supervisor(run, spec, history, pause, clock)
    stopped = False
    try:
        model.learn(spec.steps - model.num_timesteps, [*manager.callbacks, supervisor], reset_num_timesteps=False)
        if not history.curve or history.curve[-1][0] != model.num_timesteps:
            supervisor.evaluate()
    except _TargetReached:
        stopped = True
    finally:
        model.logger.close()
        assert model.env is not None
        model.env.close()
    assert history.best is not None
    _publish(supervisor.snapshot(), run.path / f"{manager.env_name}.zip", Path(manager.params_path, "vecnormalize.pkl"))
    _publish(history.best, run.path / "best_model.zip", run.path / "best_vecnormalize.pkl")
    run.write(
        "trained",
        {
            "steps": model.num_timesteps,
            "best_steps": history.best.steps,
            "stopped_at_target": stopped,
            "cpu_seconds": time.process_time() - clock,
            "resumes": history.resumes,
            "curve": history.curve,
        },
    )


def _publish(snapshot: _Snapshot, model: Path, statistics: Path) -> Run:
    write_file(model, snapshot.model)
    if snapshot.statistics is None:
        statistics.unlink(missing_ok=True)  # from an attempt with other settings
        return Run(model)
    write_file(statistics, snapshot.statistics)
    return Run(model, vecnormalize=statistics)


class _Supervisor(BaseCallback):
    """Evaluates and saves between an update and the next rollout, the one moment when nothing is half done."""

    def __init__(self, run: RunFolder, spec: RunSpec, history: _History, pause: threading.Event, clock: float) -> None:
        super().__init__()
        self._run, self._spec, self._history, self._pause, self._clock = run, spec, history, pause, clock

    def _on_training_start(self) -> None:
        self._saved_at, self._reported_at = self.model.num_timesteps, 0.0

    def _on_step(self) -> bool:
        return True

    def _on_rollout_start(self) -> None:
        steps, spec, curve = self.model.num_timesteps, self._spec, self._history.curve
        is_due = steps // spec.eval_freq > (curve[-1][0] if curve else 0) // spec.eval_freq
        is_due |= bool(spec.start_from) and not curve  # The start is a point too, and may stay the best.
        if is_due and self._has_reached_target(self.evaluate()):
            raise _TargetReached
        pausing = self._pause.is_set()
        saving = pausing or steps // spec.checkpoint_freq > self._saved_at // spec.checkpoint_freq
        if saving or time.monotonic() > self._reported_at + _PROGRESS_SECONDS:
            self._reported_at = time.monotonic()
            cpu_seconds, latest = time.process_time() - self._clock, curve[-1][1] if curve else None
            self._run.write("progress", {"steps": steps, "cpu_seconds": cpu_seconds, "return": latest})
        if saving:
            checkpoints.save(self._run.path, self.model, EnvironmentName(spec.env), self._history)
            self._saved_at = steps
        if pausing:
            raise Paused

    def snapshot(self) -> _Snapshot:
        content, statistics = io.BytesIO(), self.model.get_vec_normalize_env()
        self.model.save(content)
        return _Snapshot(self.model.num_timesteps, content.getvalue(), pickle.dumps(statistics) if statistics else None)

    def evaluate(self) -> Bench:
        """Add a point to the curve, and keep the model if it is the best so far."""
        history, spec = self._history, self._spec
        snapshot = self.snapshot()
        with tempfile.TemporaryDirectory() as folder, torch.random.fork_rng(devices=[]):
            saved = _publish(snapshot, Path(folder, "model.zip"), Path(folder, "vecnormalize.pkl"))
            subject = open_run(replace(saved, config=spec.hyperparams, trusted=True), spec.task)
        bench = Bench(subject, workers=1, side_by_side=True)
        mean = bench.play(spec.eval_episodes, SELECTION_SEED).mean
        if not math.isfinite(mean):
            raise ValueError(f"The return at step {snapshot.steps} is {mean}. Check the environment's rewards.")
        if all(mean > earlier for _, earlier in history.curve):
            history.best = snapshot
            _publish(snapshot, self._run.path / "best_model.zip", self._run.path / "best_vecnormalize.pkl")
        history.curve.append((snapshot.steps, mean))
        self.logger.record("eval/mean_reward", mean)
        print(f"Step {snapshot.steps}: return {mean:.1f}")
        return bench

    def _has_reached_target(self, bench: Bench) -> bool:
        """Among many short evaluations one is lucky, so a longer one on other seeds has to agree."""
        target = self._spec.stop_at
        if target is None or self._history.curve[-1][1] < target:
            return False
        mean = bench.play(CONFIRMATION_FACTOR * self._spec.eval_episodes, CONFIRMATION_SEED).mean
        print(f"On further seeds: {mean:.1f}, against the target of {target:g}")
        return mean >= target
