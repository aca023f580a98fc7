"""The sums of a draft. They start dense and real, lose the terms that matter least, and are then made integer."""

from typing import NamedTuple

import numpy as np

from sb3_dwc.distillation.budget.codes import BITS
from sb3_dwc.distillation.budget.kernels import add_terms

LEVELS = 128  # the whole numbers around a sum's mean at which it can have a threshold
SPREAD = 8.0  # a new sum's standard deviation
_LEAST_BITS = 2
_SCALES = 2.0 ** np.arange(-1.5, 1.51, 0.125)


class Term(NamedTuple):
    """``weight * (code >> shift)``, where the weight is plus or minus a power of two."""

    code: int
    shift: int
    weight: int

    @property
    def slope(self) -> float:
        return self.weight / 2**self.shift

    @property
    def bits(self) -> int:
        return BITS - self.shift


def _adder_bits(bits: np.ndarray) -> float:
    """Roughly the LUTs of a sum: each term but the widest costs its bits."""
    return float(bits.sum() - bits.max(initial=0))


class Sums:
    """Sum s is ``weights[s] @ standardised codes + offsets[s]``, or once it has ``terms``, theirs plus its offset.

    :param codes: A sample of states, ``[batch, codes]``, and ``targets`` their actions.
    :param idle: The low bits of each code that are always 0. Every term shifts them out.
    """

    def __init__(
        self, count: int, codes: np.ndarray, targets: np.ndarray, idle: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.idle = idle
        self.mean, self.std = codes.mean(axis=0, dtype=np.float32), np.maximum(codes.std(axis=0, dtype=np.float32), 1)
        standard = (codes - self.mean) / self.std
        # Few sensors can afford sums in which they nearly cancel, as a set point and a reading do.
        self._ridge = min(2e-5 * len(self.mean) ** 2, 0.03) * np.eye(len(self.mean))
        self._covariance = (standard.T @ standard).astype(np.float64) / len(codes) + self._ridge / 10
        # Most sums start as one sensor, the most telling first, and a few as the best linear policy.
        linear = np.linalg.solve(self._covariance + self._ridge, standard.T @ targets / len(codes)).T
        weights = rng.normal(0, 0.4 / np.sqrt(len(self.mean)), (count, len(self.mean)))
        fitted = min(len(linear), count // 4)
        weights[:fitted] = weights[:fitted] * 1e-3 + linear[np.argsort(-np.square(linear).sum(axis=1))[:fitted]]
        weights[np.arange(fitted, count), np.resize(np.argsort(-np.square(linear).sum(axis=0)), count - fitted)] += 1
        spreads = np.sqrt(np.einsum("sd,sd->s", weights @ self._covariance, weights))
        self.weights = (SPREAD * weights / spreads[:, None]).astype(np.float32)
        self.offsets = np.full(count, LEVELS / 2, np.float32)
        self.live = np.ones(self.weights.shape, bool)
        self.terms: dict[int, list[Term]] = {}
        self._table = np.zeros((0, 4), np.int64)

    def __len__(self) -> int:
        return len(self.offsets)

    def standardise(self, codes: np.ndarray) -> np.ndarray:
        return (codes - self.mean[:, None]) / self.std[:, None]

    def values(self, codes: np.ndarray, standard: np.ndarray | None = None) -> np.ndarray:
        """Map codes ``[codes, batch]`` to float32 ``[sums, batch]``, within ``LEVELS``."""
        if len(self.terms) == len(self):
            values = np.zeros((len(self), codes.shape[1]), np.float32)
        else:
            values = self.weights @ (self.standardise(codes) if standard is None else standard)
        add_terms(values, codes, self._table, self.offsets)
        return values.clip(0, LEVELS - 1, out=values)

    def _bits(self, index: int) -> np.ndarray:
        live = self.live[index]
        bits = BITS + np.log2(np.abs(self.weights[index, live]) / self.std[live] + 1e-9)
        return np.clip(bits, _LEAST_BITS, BITS - self.idle[live]).astype(np.float32)

    def bits_read(self, indices: np.ndarray) -> np.ndarray:
        """How many top bits of each code these sums read."""
        read = np.zeros(self.live.shape, np.int64)
        for index in indices.tolist():
            read[index, self.live[index]] = np.ceil(self._bits(index))
            for term in self.terms.get(index, ()):
                read[index, term.code] = max(read[index, term.code], term.bits)
        return read.max(axis=0)

    def adder_bits(self, index: int) -> float:
        return _adder_bits(self._bits(index))

    def _inverse(self, index: int) -> np.ndarray:
        return np.linalg.inv(self._covariance[np.ix_(self.live[index], self.live[index])])

    def whitening(self) -> np.ndarray:
        """``[sum, code, code]``: maps a gradient to a step that treats a difference of sensors like any other sum."""
        both = self.live[:, :, None] & self.live[:, None, :]
        damped = (self._covariance + 10 * self._ridge) * both + np.eye(len(self.mean)) * ~both
        return (np.linalg.inv(damped) * both).astype(np.float32)

    def ranked_terms(self, index: int, most: int) -> list[tuple[float, float, np.ndarray]]:
        """Drop up to ``most`` terms in turn, the least missed for its bits first. The others make up for each.

        Each entry has the variance that the step adds to the sum, the bits that it saves, and the weights after it.
        """
        live = np.flatnonzero(self.live[index])
        weights, inverse, bits = self.weights[index, live].astype(np.float64), self._inverse(index), self._bits(index)
        left, steps = np.ones(len(live), bool), []
        for _ in range(min(most, len(live) - 1)):
            variances = np.where(left, weights**2 / np.where(left, inverse.diagonal(), 1), np.inf)
            term = int((variances / bits).argmin())
            row = inverse[term] / inverse[term, term]
            weights -= weights[term] * row
            inverse -= np.outer(inverse[term], row)
            left[term], after = False, np.zeros(len(self.mean), np.float32)
            after[live[left]] = weights[left]
            steps.append((float(variances[term]), float(bits[term]), after))
        return steps

    def without(self, codes: np.ndarray, stand_ins: np.ndarray) -> np.ndarray:
        """``[code, sum, code]``: the weights once one of these codes is gone.

        A sum's other terms make up for it, together with the best further one among the ``stand_ins``.
        """
        results = np.tile(self.weights, (len(codes), 1, 1))
        for index in np.flatnonzero(self.live[:, codes].any(axis=1)).tolist():
            live, inverse = self.live[index], np.zeros_like(self._covariance)
            inverse[np.ix_(live, live)] = self._inverse(index)
            fits = self._covariance @ inverse  # of each code by the live ones
            unexplained = self._covariance.diagonal() - (fits * self._covariance).sum(axis=1)
            for weights, code in zip(results[:, index], codes.tolist(), strict=True):
                if not live[code]:
                    continue
                weight, own, shared = weights[code], inverse[code] / inverse[code, code], fits[:, code]
                weights -= weight * own
                variances = unexplained + shared**2 / inverse[code, code] + 1e-12
                if (gains := shared**2 / variances * (stand_ins & ~live)).any():
                    best = int(gains.argmax())
                    news = np.eye(1, len(live), best)[0] - fits[best] + shared[best] * own
                    weights += weight * shared[best] / inverse[code, code] / variances[best] * news
                weights[code] = 0
        return results

    def set_weights(self, index: int, weights: np.ndarray) -> None:
        self.weights[index], self.live[index] = weights, weights != 0

    def _nearest_term(self, code: int, slope: float) -> Term:
        power = int(np.floor(np.log2(max(abs(slope), 1e-9) * 4 / 3)))
        power = min(max(power, _LEAST_BITS - BITS), 2)
        shift = max(-power, int(self.idle[code]))
        return Term(code, shift, (1 if slope > 0 else -1) * 2 ** (power + shift))

    def roundings(self, index: int, worth: float, span: float, least_scale: float) -> list[tuple[float, list[Term]]]:
        """Return scales, each with terms that come near to the sum at that scale. The best for its LUTs is first.

        :param worth: The LUTs that a unit of variance in the sum is worth.
        :param span: From its first threshold to its last. A finer scale takes more LUTs to compare.
        """
        live = np.flatnonzero(self.live[index])
        live = live[np.argsort(-np.abs(self.weights[index, live]))]
        covariance = self._covariance[np.ix_(live, live)] * np.outer(self.std[live], self.std[live])
        slopes = (self.weights[index, live] / self.std[live]).astype(np.float64)
        # Row i says how the smaller terms make up for an error in term i.
        shares = np.linalg.cholesky(np.linalg.inv(covariance)).T
        options: list[tuple[float, float, list[Term]]] = []
        for scale in _SCALES[np.clip(np.searchsorted(_SCALES, least_scale), 0, len(_SCALES) - 1) :]:
            if options and scale * span >= LEVELS - 8:
                break
            wanted, error, terms = scale * slopes, scale * slopes, []
            for i, code in enumerate(live.tolist()):
                terms.append(self._nearest_term(code, wanted[i]))
                wanted = wanted - (wanted[i] - terms[-1].slope) * shares[i] / shares[i, i]
                error[i] -= terms[-1].slope
            for _ in range(len(live) + 1):  # as it stands, and then with a second digit where that pays
                pulls = covariance @ error
                # Each term's floor adds a twelfth, and so does putting the thresholds on whole numbers.
                variance = (error @ pulls + len(terms) / 12) / scale**2
                luts = _adder_bits(np.array([term.bits for term in terms])) + span * scale / 16
                options.append((worth * variance + luts, float(scale), terms.copy()))
                more = list(map(self._nearest_term, live.tolist(), pulls / covariance.diagonal()))
                added = np.array([term.slope for term in more])
                gains = worth * (2 * added * pulls - added**2 * covariance.diagonal() - 1 / 12) / scale**2
                gains -= [term.bits for term in more]
                if gains.max() <= 0:
                    break
                terms.append(more[best := int(gains.argmax())])
                error[best] -= added[best]
        return [option[1:] for option in sorted(options)]

    def make_integer(self, index: int, terms: list[Term], mean: float) -> None:
        """Give a sum its ``terms``, and the whole offset that brings its mean nearest to ``mean``."""
        own = sum(t.slope * (self.mean[t.code] + 2 ** int(self.idle[t.code]) / 2 - 2**t.shift / 2) for t in terms)
        self.terms[index], self.offsets[index] = terms, np.round(mean - 0.5 - own)
        self.set_weights(index, np.zeros(len(self.mean), np.float32))
        rows = [(owner, *term) for owner, terms in self.terms.items() for term in terms]
        self._table = np.array(rows, np.int64).reshape(-1, 4)
