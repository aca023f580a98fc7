"""What came of a distillation."""

import math
from dataclasses import dataclass, field

import numpy as np
from stable_baselines3 import PPO, SAC

_FAR_WORSE = 0.4  # the gap between the two returns, as a share of the one that is further from 0; or the error on a log


@dataclass(frozen=True)
class Distilled:
    """
    :param model: The student: SAC, or PPO for discrete actions. Give it an environment to go on learning.
    :param selection_return: Its mean return on the episodes that chose it, so on the high side. NaN if there were none.
    :param interrupted: Whether Ctrl-C cut the run short.
    :param luts: With ``max_luts``, the most LUTs that the student's default export takes, guards included.
    :param teacher_returns: The teacher's returns on a few episodes that chose nothing. A log has none.
    :param student_returns: The student's, on the same seeds. Both are empty after a second Ctrl-C.
    :param cut_after: The steps after which those episodes were cut, if some had not ended in the time there was.
    :param skipped_labels: The states that were passed over, since the teacher gave no action there.
    :param held_out_rows: The rows of a log that neither taught nor chose the student.
    :param held_out_error: Its RMS error there, as a share of the actions' standard deviation; or its share of wrong
        choices. NaN unless the teacher is a log.
    :param matched: Whether it stopped early, since the student had matched its teacher.
    """

    model: SAC | PPO
    selection_return: float
    interrupted: bool
    luts: int | None = None
    teacher_returns: list[float] = field(default_factory=list)
    student_returns: list[float] = field(default_factory=list)
    cut_after: int | None = None
    skipped_labels: int = 0
    held_out_rows: int = 0
    held_out_error: float = math.nan
    matched: bool = False

    @property
    def closed_loop(self) -> bool:
        """Whether the finished student has driven a plant. One from a log without an environment has not."""
        return bool(self.student_returns)

    @property
    def teacher_return(self) -> float:
        """The mean of ``teacher_returns``."""
        return float(np.mean(self.teacher_returns or math.nan))

    @property
    def student_return(self) -> float:
        """The mean of ``student_returns``."""
        return float(np.mean(self.student_returns or math.nan))

    @property
    def far_worse(self) -> bool:
        """Whether it lost over 40% of the teacher's return, over 40% of its cost is its own, or it errs that much."""
        ours, theirs = self.student_return, self.teacher_return
        return ours < theirs - _FAR_WORSE * max(abs(ours), abs(theirs)) or self.held_out_error > _FAR_WORSE
