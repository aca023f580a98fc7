"""What a budgeted student should do in each state, and how much each of its errors costs there."""

import torch as th

from sb3_dwc.distillation.rollouts import States
from sb3_dwc.distillation.teacher import Teacher

_CHUNK = 128
_PROBE = 0.6  # about a small circuit's larger errors. With half of it, Hopper's students fall.
_IMITATION, _MOST_WEIGHT = 0.4, 20.0  # of the critic's mean weight
# A student that sees less than its teacher errs more, and so must keep further to the safe side.
_BLIND_PROBE, _BLIND_IMITATION = 0.9, 0.25


@th.no_grad()
def weigh(teacher: Teacher, states: States, sees_all: bool = True) -> tuple[th.Tensor, th.Tensor]:
    """Return the targets and the weights of a squared error, both ``[states, groups]``.

    With a critic they are a parabola through its values at the teacher's action and to both sides of it. The circuit
    then spends its few LUTs on the states and the actions where an error costs return, and errs on the safer side.
    """
    if teacher.choices:
        return states.labels, teacher.regrets(states.stakes)
    if not teacher.has_critic:
        return states.labels, th.ones_like(states.labels)
    widest, imitation = (_PROBE, _IMITATION) if sees_all else (_BLIND_PROBE, _BLIND_IMITATION)
    count, probe = teacher.groups, min(widest, float(states.labels.std(dim=0, correction=0).max()) + 1e-3)
    probes = probe * th.cat([th.eye(count), -th.eye(count), th.zeros(1, count)])
    values = [
        teacher.values(stakes.repeat_interleave(len(probes), dim=0), (labels[:, None] + probes).flatten(0, 1))
        for labels, stakes in zip(states.labels.split(_CHUNK), states.stakes.split(_CHUNK), strict=True)
    ]
    above, below, at = th.cat(values).view(-1, len(probes)).split([count, count, 1], dim=1)
    curvatures, slopes = (2 * at - above - below).clamp(min=0) / probe**2, (above - below) / (2 * probe)
    unit = curvatures.mean() + 1e-30
    weights = imitation + (curvatures / unit).clamp(max=_MOST_WEIGHT)
    return states.labels + (slopes / unit / weights).clamp(-probe, probe), weights
