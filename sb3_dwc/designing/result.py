"""What came of a design."""

from dataclasses import dataclass

import numpy as np
from stable_baselines3 import PPO, SAC


@dataclass(frozen=True)
class Designed:
    """
    :param model: The controller, to save, evaluate or export. It is a SAC model, or PPO for discrete actions.
    :param luts: The most that its default export takes, with its registers and guards.
    :param returns: On fresh episodes that chose nothing, through the export's words. Empty if there was no time left.
    :param method: ``"law"``, ``"law with bends"`` or ``"RL"``.
    :param tracks: Each reading with its set point, as ``sb3-dwc evaluate --track`` takes them.
    :param summary: What was built and what else was tried, as the command prints it.
    :param interrupted: Whether Ctrl-C cut the run short.
    """

    model: SAC | PPO
    luts: int
    returns: list[float]
    method: str
    tracks: list[str]
    summary: str
    interrupted: bool

    @property
    def mean_return(self) -> float:
        """The mean of ``returns``."""
        return float(np.mean(self.returns or np.nan))
