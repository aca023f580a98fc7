"""From real weights and the sensors' statistics to codes and integer terms.

Weights are rounded in the sensors' own units, where a set point minus a reading is exactly 1 and -1.
"""

from functools import reduce
from typing import NamedTuple

from sb3_dwc.arrays import Array, functions_for

CODE_BITS = 10
REACH = 4.0  # a code spans at least this many standard deviations to each side
_BASE_STEP = 2 ** (CODE_BITS - 4)  # moving a base then shifts a sum by a whole number, and changes no rounding
_WEAKEST = 0.15  # a learnt term with less than this share of the strongest is not worth its adder


class Integers(NamedTuple):
    """The state of ``Sums``: the first three have an entry per sensor, and the others are ``[sums, terms]``."""

    exponents: Array
    bases: Array
    bits: Array
    sensors: Array
    shifts: Array
    weights: Array


def significant(values: Array, bits: int) -> Array:
    """Round to so many significant bits."""
    xp = functions_for(values)
    fractions, exponents = xp.frexp(values)
    return xp.ldexp(xp.round(fractions * 2**bits), exponents - bits)


def strongest(latent: Array, std: Array, terms: int, bits: int) -> tuple[Array, Array]:
    """Keep the largest of each row of weights on normalised values. Return their sensors and own-unit weights."""
    xp, latent = functions_for(latent), latent * (std > 0)
    sensors = xp.argsort(-xp.abs(latent), axis=1, kind="stable")[:, :terms]
    kept = xp.take_along_axis(latent, sensors, 1)
    own = kept * (xp.abs(kept) >= _WEAKEST * xp.abs(kept[:, :1])) / xp.where(std > 0, std, 1)[sensors]
    ratios = significant(own / xp.where(own[:, :1] == 0, 1, xp.abs(own[:, :1])), bits)
    # A ratio near 1 becomes 1. The tables adapt to a nearly right difference, and its gradient then never finishes it.
    return sensors, xp.where((xp.abs(ratios) > 0.5) & (xp.abs(ratios) < 2), xp.sign(ratios), ratios)


def deviations(sensors: Array, weights: Array, covariance: Array) -> Array:
    """The standard deviation of each sum."""
    xp = functions_for(weights)
    pairs = covariance[sensors[:, :, None], sensors[:, None, :]]
    return xp.sqrt(xp.maximum(xp.einsum("si,sij,sj->s", weights, pairs, weights), 0))


def to_integers(sensors: Array, weights: Array, mean: Array, std: Array, steps: Array) -> Integers:
    """
    :param weights: In the sensors' own units, with 8 significant bits at most.
    :param steps: For each sum, the coarsest step that a term may take. Finer ones would only widen the adders.
    """
    xp = functions_for(weights)
    finest = xp.maximum(2 * REACH * std / (2**CODE_BITS - _BASE_STEP), xp.abs(mean) * 2.0**-24)
    exponents = xp.asarray(xp.ceil(xp.log2(xp.where(finest > 0, finest, 1))), dtype=xp.int64)
    centres = xp.asarray(xp.round(xp.ldexp(mean, -exponents) / _BASE_STEP), dtype=xp.int64) * _BASE_STEP
    worth = xp.ldexp(weights, exponents[sensors])
    steps = xp.maximum(steps, xp.amax(xp.abs(worth), axis=1))[:, None]
    shifts = xp.frexp(xp.where(worth != 0, steps / xp.where(worth != 0, xp.abs(worth), 1), 1))[1] - 1
    used = (worth != 0) & (shifts < CODE_BITS)
    # Every term's step now lies within a factor of two, so ten bits hold all of a sum's weights exactly.
    whole = xp.asarray(xp.round(xp.ldexp(worth * used, shifts + 10 - xp.frexp(steps)[1])), dtype=xp.int64)
    whole //= xp.maximum(reduce(xp.gcd, whole.T, whole[:, 0])[:, None], 1)
    bases = centres - 2 ** (CODE_BITS - 1)
    return Integers(exponents, bases, xp.full_like(bases, CODE_BITS), sensors, shifts * used, whole)


def moments(sums: Integers, mean: Array, covariance: Array) -> tuple[Array, Array]:
    """The mean and the standard deviation of each integer sum, with the codes' saturation left out."""
    xp = functions_for(mean)
    weights = xp.asarray(sums.weights, dtype=xp.float64)
    codes = xp.ldexp((xp.ldexp(mean, -sums.exponents) - sums.bases)[sums.sensors], -sums.shifts) - 0.5
    gains = xp.ldexp(weights, -sums.exponents[sums.sensors] - sums.shifts)
    rounding = xp.sqrt((weights**2).sum(axis=1) / 12)
    return (weights * codes).sum(axis=1), xp.hypot(deviations(sums.sensors, gains, covariance), rounding)
