"""A clock for the distiller that ticks when it is read, so that no result depends on the machine's speed."""

import pytest

from sb3_dwc.distillation import closed_loop, comparison, rollouts, trials


@pytest.fixture
def counted_time(monkeypatch):
    class Clock:
        now, interrupt_at = 0.0, None

        def monotonic(self):
            self.now += 0.01
            if self.interrupt_at and self.now > self.interrupt_at:
                self.interrupt_at = None
                raise KeyboardInterrupt
            return self.now

    clock = Clock()
    for module in trials, closed_loop, rollouts, comparison:
        monkeypatch.setattr(module, "time", clock)
    monkeypatch.setattr(closed_loop, "_MIN_STATES", 400)
    return clock
