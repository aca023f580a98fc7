"""Where a straight line is not enough: ramps for the search to weigh, and the staircases of LUTs that build them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from sb3_dwc.designing.bench import Trace
from sb3_dwc.designing.linear import Linear, Ramp
from sb3_dwc.designing.logic import Group, Logic, Lut, Term, Test, total_of
from sb3_dwc.distillation.budget.codes import Cut
from sb3_dwc.law import CORRECTION_BITS, Law

MOST_STEPS = 63  # of one action, so that a LUT holds each bit of its table
_GRAINS, _STRAIGHT = 2 ** (CORRECTION_BITS - 1) - 1, 0.55  # Up to this value, the head's tanh is nearly a line.
_RATIO_BITS = 6


def with_ramps(law: Linear, trace: Trace) -> tuple[Linear, np.ndarray]:
    """Return the law with ramps of no weight yet, and ``[actions, ramps]``: which of them each action may read.

    Ramps on an error give other gains far from the set point, and stay flat near it, where a staircase would chatter.
    Those on the operating point bend the feed-forward. The operating point also gates some, which schedules the gain.
    """
    values, ramps, owners = trace.sensors[:-1][trace.alive], list[Ramp](), list[int]()
    for index, error in enumerate(law.errors[: len(law.bias)]):
        sizes, source = np.abs(error.of(values)), values.shape[1] + index
        far = float(np.quantile(sizes, 0.995))
        near = float(np.clip(3 * np.median(sizes), far / 50, far / 8))
        middle, first = math.sqrt(near * far), len(ramps)
        ramps += [Ramp(source, s * a, s * b) for s in (1, -1) for a, b in ((near, middle), (middle, far))]
        point = error.set_point if np.ptp(values[:, error.set_point]) else error.reading
        least, low, high, most = np.quantile(values[:, point], [0, 1 / 3, 2 / 3, 1]).tolist()
        for level, end, side in (low, least, -1), (high, most, 1):
            if abs(end - level) > near:
                ramps += [Ramp(point, level, end)]
                ramps += [Ramp(source, s * near / 2, s * middle, (point, level, side)) for s in (1, -1)]
        owners += [index] * (len(ramps) - first)
    is_wide = np.array([own.end != own.start for own in ramps], bool)
    owners, ramps = list(compress(owners, is_wide)), list(compress(ramps, is_wide))
    # An action bends on the error that it answers most strongly, and each error has one such action.
    pulls = np.abs(law.weights[:, [own.reading for own in law.errors[: len(law.bias)]]])
    pulls = pulls / (np.ptp(trace.actions[trace.alive], axis=0)[:, None] + 1e-300)
    weights = np.c_[law.weights, np.zeros((len(law.bias), len(ramps)))]
    allowed = (pulls >= 0.5 * pulls.max(axis=0))[:, owners]
    return replace(law, weights=weights, ramps=tuple(ramps)), allowed


def _sum_of(
    weights: Mapping[int, float], spacing: float, cuts: Mapping[int, Cut], states: np.ndarray
) -> tuple[tuple[Term, ...], float, float]:
    """Return terms for a sum of sensors whose thresholds lie so far apart; and what a count and 0 stand for."""
    gains = np.array([weight * cuts[i].unit * 2.0 ** cuts[i].exponent for i, weight in weights.items()])
    whole = np.rint(gains / np.abs(gains).max() * 2**_RATIO_BITS).astype(np.int64)
    divisor, fewest = math.gcd(*whole.tolist()), min(cuts[i].bits for i in weights)
    shift = int(np.clip(math.log2(spacing / np.abs(gains).max()) - 1, 0, max(fewest - 3, 0)))
    terms = tuple((i, shift, own // divisor) for i, own in zip(weights, whole.tolist(), strict=True) if own)
    unit = float(np.abs(gains).max()) * divisor * 2.0 ** (shift - _RATIO_BITS)
    real = states[:, list(weights)].astype(np.float64) @ list(weights.values())
    return terms, unit, float(np.mean(real - unit * total_of(terms, cuts, states)))


def staircases(
    bent: Linear, laws: Sequence[Law], steps: int, cuts: Mapping[int, Cut], states: np.ndarray
) -> tuple[tuple[Law, ...], Logic | None]:
    """Build the ramps from about so many steps in all. Return the laws that take their corrections, and the logic."""
    rises = bent.weights[:, bent.blocks.ramps] / [[law.word[2]] for law in laws]  # in steps of each action's word
    shares = np.abs(rises).sum(axis=1) / [max(law.high - law.low, 1) for law in laws]
    heights = np.abs(rises).sum(axis=1) / np.clip(steps * shares / (shares.sum() + 1e-300), 1, MOST_STEPS - 3) + 1e-300
    counts = np.rint(np.abs(rises) / heights[:, None]).astype(int)
    sensors, spacings = bent.blocks.sensors.stop, dict[int, float]()
    for ramp, count in zip(bent.ramps, counts.max(axis=0).tolist(), strict=True):
        if count:
            spacings[ramp.source] = min(spacings.get(ramp.source, np.inf), abs(ramp.end - ramp.start) / count)
            if np.isfinite(ramp.gate[1]):
                spacings.setdefault(ramp.gate[0], float(np.ptp(states[:, ramp.gate[0]])) / 16 + 1e-30)
    if not spacings:
        return tuple(laws), None
    sums = {}
    for source, spacing in spacings.items():
        own = bent.errors[source - sensors] if source >= sensors else None
        weights = {own.set_point: -own.gain, own.reading: 1.0} if own else {source: 1.0}
        terms, unit, zero = _sum_of(weights, spacing, cuts, states)
        sums[source] = terms, unit, zero - (own.offset if own else 0)

    def test(source: int, level: float, above: bool) -> Test:
        return Test(list(sums).index(source), math.ceil((level - sums[source][2]) / sums[source][1]), above)

    corrected, groups = [], []
    for law, own_rises, own_counts, height in zip(laws, rises, counts, heights, strict=True):
        luts = []
        for (source, start, end, (gate, level, side)), rise, n in zip(bent.ramps, own_rises, own_counts, strict=True):
            tests = [test(source, start + (k + 0.5) / n * (end - start), end > start) for k in range(n)]
            luts += [Lut(one, test(gate, level, side > 0) if np.isfinite(level) else one, rise < 0) for one in tests]
        law, group = _correcting(law, tuple(luts), height * 2**law.shift) if luts else (law, Group())
        corrected.append(law)
        groups.append(group)
    return tuple(corrected), Logic(cuts, tuple(own[0] for own in sums.values()), tuple(groups))


def _correcting(law: Law, luts: tuple[Lut, ...], height: float) -> tuple[Law, Group]:
    """Let each LUT add about ``height`` to the law's total, and all of them nothing where no ramp has risen."""
    half = height * len(luts) / 2
    law = replace(law, reach=_GRAINS * max(2 ** math.ceil(math.log2(half / _STRAIGHT / _GRAINS)), law.grain))
    group = Group(luts, 2 * math.atanh(half / law.reach) / len(luts))
    at_rest = law.corrections(np.tanh(group.logits(sum(lut.inverted for lut in luts))))
    return replace(law, constant=2 * law.constant - int(at_rest)), group
