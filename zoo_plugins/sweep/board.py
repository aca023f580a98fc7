"""Showing a sweep's progress: a bar on a terminal, and a line now and then in a log."""

import sys
import time

from zoo_plugins.evaluation.progress import ProgressBar
from zoo_plugins.sweep.folder import RunSpec, SweepFolder

_LOG_SECONDS = 60.0


class Board:
    def __init__(self, folder: SweepFolder, specs: list[RunSpec]) -> None:
        self._folder, self._count, self._finished = folder, len(specs), 0
        self._steps = {spec.name: self._progress(spec)[0] for spec in specs}
        total, done = sum(spec.steps for spec in specs), sum(self._steps.values())
        self._bar = ProgressBar(total=total, initial=done, unit="step", unit_scale=True, smoothing=0.02, leave=False)
        self._logged_at = time.monotonic()

    def update(self, running: list[RunSpec]) -> None:
        lines, returns = [], []
        for spec in running:
            self._steps[spec.name], latest = self._progress(spec)
            line = f"{spec.name}: {self._steps[spec.name]:,} of {spec.steps:,} steps"
            lines.append(line if latest is None else f"{line}, return {latest:.1f}")
            returns += [] if latest is None else [f"{spec.env} {latest:.1f}"]
        self._bar.set_description_str(f"{self._finished}/{self._count} runs", refresh=False)
        self._bar.set_postfix_str(", ".join(returns[:4]), refresh=False)
        self._bar.update(sum(self._steps.values()) - self._bar.n)
        if self._bar.disable and time.monotonic() > self._logged_at + _LOG_SECONDS:
            self._logged_at = time.monotonic()
            self.say("\n".join(lines) or "Waiting for runs to start.")

    def finish(self, spec: RunSpec, cause: str) -> None:
        """Announce a run whose process has ended. ``cause`` is its error if it left none, and no result."""
        run = self._folder.run(spec)
        self._finished += 1
        self._steps[spec.name] = spec.steps
        start = f"[{self._finished}/{self._count}] {spec.name}"
        if result := run.result(spec):
            self.say(f"{start}: final {result['final']['mean']:.1f}, best {result['best']['mean']:.1f}")
            return
        if run.error is None:
            run.set_error(cause)
        self.say(f"{start} FAILED: {run.error} See {run.path / 'log.txt'}")

    def say(self, text: str) -> None:
        self._bar.write(text, file=sys.stderr)

    def close(self) -> None:
        self._bar.close()

    def _progress(self, spec: RunSpec) -> tuple[int, float | None]:
        progress = self._folder.run(spec).read("progress") or {}
        return min(progress.get("steps", 0), spec.steps), progress.get("return")
