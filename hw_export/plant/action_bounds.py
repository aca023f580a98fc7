"""Bounds on a circuit's actions over boxes of what it sees, by letting each wire be 0, 1 or either."""

import numpy as np

from hw_export.circuit import FLOAT32_MAX, Circuit, Code, Rate
from hw_export.circuit.guards import limits_by_action, nearest_first
from hw_export.passes.dead import remove_dead
from hw_export.plant.model import Box
from hw_export.ports.readings import read_edges

_ZERO, _ONE = 1, 2  # the flags of a wire: which values it may have
_ALL = (1 << 64) - 1
# For each pin and its flags, the addresses that it leaves possible.
_ADDRESSES = np.array(
    [(0, _ALL ^ ones, ones, _ALL) for ones in (sum((a >> pin & 1) << a for a in range(64)) for pin in range(6))],
    dtype=np.uint64,
)
_BATCH_VALUES = 1 << 17
_EXTREMES = np.minimum, np.maximum


class ActionBounds:
    """:param circuit: One without registers, such as a ``core``."""

    def __init__(self, circuit: Circuit) -> None:
        self._circuit = circuit = remove_dead(circuit)
        edges = read_edges(circuit)
        for (_, rate), *_ in circuit.rates.values():
            edges[rate.source] = np.append(edges[rate.source], Code.of_words(rate.source, rate.grid).edges)
        self.edges = [np.unique(own[np.abs(own) < np.inf]) for own in edges]
        self._counts = np.array([len(own) + 1 for own in self.edges])
        sizes = [len(layer.tables) for layer in circuit.layers] + [len(group.bits) for group in circuit.groups]
        self._batch = max(16, _BATCH_VALUES // max(len(circuit.bit_sensors), len(circuit.guards), len(edges), *sizes))

    def __call__(self, low: np.ndarray, high: np.ndarray, halvings: int = 0) -> Box:
        """Map float32 boxes ``[batch, readings]`` to ``[batch, actions]``. Each of the ``halvings`` tightens those."""
        # The circuit is constant between two edges, so boxes that hold the same ones are worked out once.
        sides = (zip(self.edges, side.T, strict=True) for side in (low, high))
        ranks = np.array([[edges.searchsorted(own, "right") for edges, own in side] for side in sides])
        return self._halved(ranks, halvings)

    def _halved(self, ranks: np.ndarray, halvings: int) -> Box:
        keys = np.zeros(ranks.shape[2], dtype=np.int64)
        for row, count in zip(ranks.reshape(-1, len(keys)), np.tile(self._counts, 2).tolist(), strict=True):
            keys = (np.unique(keys, return_inverse=True)[1] if keys.max() * 1.0 * count > 2**62 else keys) * count + row
        _, chosen, places = np.unique(keys, return_index=True, return_inverse=True)
        ranks = ranks[:, :, chosen]
        if halvings and (spans := (ranks[1] - ranks[0]) / self._counts[:, None]).any():
            lower, upper, (reading, box) = ranks.copy(), ranks.copy(), (spans.argmax(axis=0), np.arange(len(chosen)))
            middle = ranks[:, reading, box].sum(axis=0) // 2
            lower[1, reading, box], upper[0, reading, box] = middle, np.minimum(middle + 1, ranks[1, reading, box])
            least, most = (np.split(own, 2) for own in self._halved(np.concatenate([lower, upper], 2), halvings - 1))
            return np.minimum(*least)[places], np.maximum(*most)[places]
        firsts = [np.append(-FLOAT32_MAX, edges).astype(np.float32) for edges in self.edges]
        values = np.array([[own[rank] for own, rank in zip(firsts, side, strict=True)] for side in ranks])
        batches = range(0, len(chosen), self._batch)
        found = np.concatenate([self._actions(*values[:, :, own : own + self._batch]) for own in batches], axis=2)
        return found[0].T[places], found[1].T[places]

    def _actions(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Map ``[readings, batch]`` to ``[2, actions, batch]``."""
        circuit = self._circuit
        codes = [np.array([code.of(low[code.sensor]), code.of(high[code.sensor])]) for code in circuit.codes]
        sums = np.zeros((len(circuit.sums), 2, low.shape[1]), dtype=np.int64)
        for total, own in zip(sums, circuit.sums, strict=True):
            for term in own.terms:
                total += (term.weight * (codes[term.code] >> term.shift))[:: 1 if term.weight > 0 else -1]
        low, high = np.concatenate([low, sums[:, 0]]), np.concatenate([high, sums[:, 1]])
        entries, found = self._entries(low, high), []
        holding = np.ones((2, len(circuit.guards), low.shape[1]), dtype=bool)  # surely, and perhaps
        for number, bound in ((number, own) for number, guard in enumerate(circuit.guards) for own in guard.when):
            (first, past), ends = circuit.bound_thresholds(bound), np.array([low[bound.source], high[bound.source]])
            holding[:, number] &= (ends >= first) & (ends[::-1] < past)
        for index, action in enumerate(circuit.actions):
            limits = limits_by_action(circuit.guards).get(index, [])
            acting = holding[:, [number for number, _ in limits]]
            if action.discrete:
                banned = [~np.isin(np.arange(len(action.groups)), own.choices) for _, own in limits]
                forbidden = np.array(banned, dtype=bool).reshape(-1, len(action.groups)).T @ acting
                found.append(_choices(entries[list(action.groups)], *forbidden))
                continue
            free = entries[action.groups[0]]
            if path := action.direct:
                free = np.sort(path.values(path.words(sums[path.sum] + free.astype(np.int64)), circuit.action_dtype), 0)
            if rates := circuit.rates.get(index):
                free = _paced(rates, free, np.array([low[rates[0][1].source], high[rates[0][1].source]]), holding)
            ends = np.array([circuit.ends(own) for _, own in limits]).reshape(-1, 2)
            floors = np.where(acting, ends[:, :1], -np.inf).max(axis=1, initial=-np.inf)
            ceilings = np.where(acting, ends[:, 1:], np.inf).min(axis=1, initial=np.inf)
            # This holds even where guards contradict each other, and either end may win.
            least = np.minimum(np.maximum(free[0], floors[0]), ceilings[1])
            found.append(np.array([least, np.maximum(np.minimum(free[1], ceilings[0]), floors[1])]))
        return np.stack(found, axis=1)

    def _entries(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Bound each group's table entry, as ``[groups, 2, batch]``."""
        circuit, thresholds = self._circuit, self._circuit.bit_thresholds[:, None]
        wires = _flags(low[circuit.bit_sensors] < thresholds, high[circuit.bit_sensors] >= thresholds)
        for layer in circuit.layers:
            wires = np.concatenate([wires, np.full((1, low.shape[1]), _ZERO, np.uint8)])  # what pin -1 reads
            possible = np.full((len(layer.tables), 1), _ALL >> 64 - (1 << layer.pins.shape[1]), dtype=np.uint64)
            for addresses, sources in zip(_ADDRESSES, layer.pins.T, strict=False):
                possible = possible & addresses.take(wires)[sources]
            ones = possible & layer.tables[:, None]
            wires = _flags(ones != possible, ones != 0)
        entries = []
        for group in circuit.groups:
            own, table = wires[group.bits], group.table
            fewest, most = group.offset + (own == _ONE).sum(axis=0), group.offset + (own >= _ONE).sum(axis=0)
            # An entry between two counts is one from the first on, and one up to the second.
            ends = [(way.accumulate(table[::-1])[::-1][fewest], way.accumulate(table)[most]) for way in _EXTREMES]
            entries.append((np.maximum(*ends[0]), np.minimum(*ends[1])))
        return np.array(entries)


def _flags(zero: np.ndarray, one: np.ndarray) -> np.ndarray:
    return zero * np.uint8(_ZERO) + one * np.uint8(_ONE)


def _paced(rates: list[tuple[int, Rate]], free: np.ndarray, last: np.ndarray, holding: np.ndarray) -> np.ndarray:
    """Bound an action that the rates keep near its ``last`` word. It rises with both, and with either end of a rate."""
    grid, steps = rates[0][1].grid, np.array([rate.steps for _, rate in rates])
    acting = holding[:, [guard for guard, _ in rates]]
    falls, rises = (
        np.where(acting, steps[:, :1], -np.inf).max(axis=1),
        np.where(acting, steps[:, 1:], np.inf).min(axis=1),
    )
    return grid.at(grid.places(free).clip(grid.places(last) + falls, grid.places(last) + rises[::-1]))


def _choices(scores: np.ndarray, surely_banned: np.ndarray, perhaps_banned: np.ndarray) -> np.ndarray:
    """Return the least and the greatest choice that can be driven, given bounds on the scores."""
    count, driven = len(scores), np.zeros_like(surely_banned)
    for choice, (_, best) in enumerate(scores):
        wanted = (best > scores[:choice, 0]).all(axis=0) & (best >= scores[choice:, 0]).all(axis=0)
        for other in nearest_first(choice, count):
            driven[other] |= wanted & ~surely_banned[other]
            wanted &= perhaps_banned[other]
        driven[choice] |= wanted
    return np.array([driven.argmax(axis=0), count - 1 - driven[::-1].argmax(axis=0)], dtype=np.float64)
