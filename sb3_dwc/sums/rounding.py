"""From real weights and the sensors' statistics to codes and integer terms.

Weights are rounded in the sensors' own units, where a set point minus a reading is exactly 1 and -1.
"""

from typing import NamedTuple

import numpy as np

CODE_BITS = 10
REACH = 4.0  # a code spans at least this many standard deviations to each side
_BASE_STEP = 2 ** (CODE_BITS - 4)  # moving a base then shifts a sum by a whole number, and changes no rounding
_WEAKEST = 0.15  # a learnt term with less than this share of the strongest is not worth its adder


class Integers(NamedTuple):
    """The state of ``Sums``: the first three have an entry per sensor, and the others are ``[sums, terms]``."""

    exponents: np.ndarray
    bases: np.ndarray
    bits: np.ndarray
    sensors: np.ndarray
    shifts: np.ndarray
    weights: np.ndarray


def significant(values: np.ndarray, bits: int) -> np.ndarray:
    """Round to so many significant bits."""
    fractions, exponents = np.frexp(values)
    return np.ldexp(np.round(fractions * 2**bits), exponents - bits)


def strongest(latent: np.ndarray, std: np.ndarray, terms: int, bits: int) -> tuple[np.ndarray, np.ndarray]:
    """Keep the largest of each row of weights on normalised values. Return their sensors and own-unit weights."""
    latent = latent * (std > 0)
    sensors = np.argsort(-np.abs(latent), axis=1, kind="stable")[:, :terms]
    kept = np.take_along_axis(latent, sensors, axis=1)
    own = kept * (np.abs(kept) >= _WEAKEST * np.abs(kept[:, :1])) / np.where(std > 0, std, 1)[sensors]
    ratios = significant(own / np.where(own[:, :1] == 0, 1, np.abs(own[:, :1])), bits)
    # A ratio near 1 becomes 1. The tables adapt to a nearly right difference, and its gradient then never finishes it.
    return sensors, np.where((np.abs(ratios) > 0.5) & (np.abs(ratios) < 2), np.sign(ratios), ratios)


def deviations(sensors: np.ndarray, weights: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The standard deviation of each sum."""
    pairs = covariance[sensors[:, :, None], sensors[:, None, :]]
    return np.sqrt(np.maximum(np.einsum("si,sij,sj->s", weights, pairs, weights), 0))


def to_integers(
    sensors: np.ndarray, weights: np.ndarray, mean: np.ndarray, std: np.ndarray, steps: np.ndarray
) -> Integers:
    """
    :param weights: In the sensors' own units, with 8 significant bits at most.
    :param steps: For each sum, the coarsest step that a term may take. Finer ones would only widen the adders.
    """
    finest = np.maximum(2 * REACH * std / (2**CODE_BITS - _BASE_STEP), np.abs(mean) * 2.0**-24)
    exponents = np.ceil(np.log2(np.where(finest > 0, finest, 1))).astype(np.int64)
    bases = np.round(np.ldexp(mean, -exponents) / _BASE_STEP).astype(np.int64) * _BASE_STEP - 2 ** (CODE_BITS - 1)
    worth = np.ldexp(weights, exponents[sensors])
    steps = np.maximum(steps, np.abs(worth).max(axis=1))[:, None]
    shifts = np.frexp(np.divide(steps, np.abs(worth), out=np.ones_like(worth), where=worth != 0))[1] - 1
    used = (worth != 0) & (shifts < CODE_BITS)
    # Every term's step now lies within a factor of two, so ten bits hold all of a sum's weights exactly.
    whole = np.round(np.ldexp(worth * used, shifts + 10 - np.frexp(steps)[1])).astype(np.int64)
    whole //= np.maximum(np.gcd.reduce(whole, axis=1, keepdims=True), 1)
    return Integers(exponents, bases, np.full(len(mean), CODE_BITS), sensors, shifts * used, whole)


def moments(sums: Integers, mean: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the standard deviation of each integer sum, with the codes' saturation left out."""
    codes = np.ldexp((np.ldexp(mean, -sums.exponents) - sums.bases)[sums.sensors], -sums.shifts) - 0.5
    gains = np.ldexp(sums.weights.astype(np.float64), -sums.exponents[sums.sensors] - sums.shifts)
    rounding = np.sqrt((sums.weights**2).sum(axis=1) / 12)
    return (sums.weights * codes).sum(axis=1), np.hypot(deviations(sums.sensors, gains, covariance), rounding)
