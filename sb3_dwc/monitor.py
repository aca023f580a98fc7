"""The ``dwc/`` entries in SB3's log."""

import torch as th
from stable_baselines3.common.logger import Logger

from sb3_dwc.controller import Controller


class ChangeMonitor:
    """Logs the head's scale, and the share of pins and of table bits that changed per 1,000 updates."""

    def __init__(self, controller: Controller) -> None:
        self.controller = controller
        self._updates, self._state = int(controller.updates), self._snapshot()

    def _snapshot(self) -> dict[str, th.Tensor]:
        layers = self.controller.layers
        return {
            "wiring_change": th.cat([layer.wiring.sources().cpu() for layer in layers]),
            "table_change": th.cat([(layer.tables > 0).flatten().cpu() for layer in layers]),
        }

    def record(self, logger: Logger) -> None:
        logger.record("dwc/alpha", self.controller.head.log_alpha.exp().mean().item())
        updates = int(self.controller.updates)
        if updates <= self._updates:
            return
        state = self._snapshot()
        for name, now in state.items():
            changed = (now != self._state[name]).float().mean().item()
            logger.record(f"dwc/{name}", 1000 * changed / (updates - self._updates))
        self._updates, self._state = updates, state
