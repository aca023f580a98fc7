"""Seeded random circuits and interfaces, rich in the cases that break passes and back ends."""

from dataclasses import replace

import numpy as np
from hypothesis import strategies as st

from hw_export.circuit import (
    FLOAT32_MAX,
    Action,
    Bound,
    Circuit,
    Code,
    Direct,
    Group,
    Guard,
    Layer,
    Limit,
    Rate,
    Register,
    Sensor,
    Sum,
    Term,
)
from hw_export.circuit.carry import with_register
from hw_export.circuit.grid import Grid
from hw_export.circuit.memory import Average, Change, Driven, Earlier, Integral, LastAction, rule_names, sensor_grids
from hw_export.ports import InputKind, Interface, Port
from hw_export.ports.ranges import grid_port, with_starts
from hw_export.ports.readings import read_edges
from hw_export.rules.guard import watch

KINDS = ("int", "float32", "bits")
# Keywords, comment ends, trigraphs, markup and pairs that collide once sanitised.
NAMES = (
    "x",
    "X",
    "module",
    "int",
    "tip angle",
    "tip-angle",
    "2nd",
    "a*/b",
    "c\\",
    "why??/",
    "[exit] $x {",
    "<b>&",
    "θ",
)
SPECIAL_THRESHOLDS = (-np.inf, np.inf, 0.0, -0.0, 1e-45, -1e-45, FLOAT32_MAX, -FLOAT32_MAX)
MEANS_AND_STDS = ((0.0, 1.0), (0.3, 2.5), (-4.0, 0.5), (0.0, 1e-6), (101_325.0, 5.0), (7.0, 0.0))


def random_circuit(
    seed: int,
    sensors: int | None = None,
    thermometer_bits: int | None = None,
    widths: list[int] | None = None,
    lut_inputs: int | None = None,
    actions: int | None = None,
    discrete: bool | None = None,
    awkward: bool = True,
    sums: int = 0,
    guards: int = 0,
    registers: int = 0,
    direct: bool = False,
    rates: int = 0,
    brought: bool = False,
) -> Circuit:
    """Draw a circuit; each size left at None is drawn too, and small.

    With ``awkward`` it has constant, equal and dead LUTs, repeated and unused pins, equal and infinite thresholds,
    empty and overlapping groups, offsets, tied scores and hostile names. Without, it is like a freshly built policy.

    :param registers: How many. Five or more have every kind among them.
    :param direct: Give the first action a direct path, and some of the others.
    :param rates: How many guards limit changes too. They may clash with the others' ranges, and so most yield.
    :param brought: Give it a register and a sum that only a further guard reads.
    """
    rng = np.random.default_rng(seed)
    sensor_list = [_sensor(rng, i, awkward) for i in range(sensors or rng.integers(1, 6))]
    raw, discrete = len(sensor_list), False if direct or rates else discrete
    rules = _rules(rng, sensor_list, registers)
    sensor_list += [_register(rule, sensor_list) for rule in rules]
    thresholds = [_thresholds(rng, s, thermometer_bits or rng.choice([3, 7, 15]), awkward) for s in sensor_list]
    codes = [_code(rng, i, s, awkward) for i, s in enumerate(sensor_list) if sums and (i == 0 or rng.random() < 0.85)]
    sum_list = [_sum(rng, codes, awkward) for _ in range(sums)]
    if sums:  # a sensor without thresholds of its own has other automatic ranges
        thresholds = [row[: len(row) * rng.integers(2)] for row in thresholds]
        thresholds += [_sum_thresholds(rng, own, codes, thermometer_bits, awkward) for own in sum_list]
    layers, inputs = [], sum(map(len, thresholds))
    for width in widths or rng.integers(1, 40, size=rng.integers(1, 4)):
        layers.append(_layer(rng, inputs, width, lut_inputs or rng.integers(2, 7), awkward))
        inputs = width

    discrete = rng.random() < 0.25 if discrete is None else discrete
    choices = [int(rng.integers(2, 6)) if discrete else 1 for _ in range(actions or rng.integers(1, 4))]
    shares = iter(np.array_split(np.arange(inputs, dtype=np.int32), sum(choices)))
    groups, action_list = [], []
    for i, count in enumerate(choices):
        low, high = (0.0, count - 1.0) if discrete else ((-1.0, 1.0), (-0.4, 0.4), (0.0, 10.0))[rng.integers(3)]
        members = tuple(range(len(groups), len(groups) + count))
        groups += [_group(rng, next(shares), inputs, low, high, discrete, awkward) for _ in members]
        action_list.append(Action(_name(rng, "action", i, awkward), low, high, members, bool(discrete)))
    circuit = Circuit(
        sensors=tuple(sensor_list),
        bit_sensors=np.repeat(np.arange(len(thresholds), dtype=np.int32), [len(row) for row in thresholds]),
        bit_thresholds=np.concatenate(thresholds),
        layers=tuple(layers),
        groups=tuple(groups),
        actions=tuple(action_list),
        observation_shapes=((None, (len(sensor_list),)),),
        action_shape=(len(action_list),),
        action_dtype="int64" if discrete else "float32",
        codes=tuple(codes),
        sums=tuple(sum_list),
    )
    circuit = _with_direct_paths(rng, circuit) if direct else circuit
    circuit = _with_memory(rng, circuit, raw, rules) if rules else circuit
    circuit = with_random_guards(circuit, guards, seed, awkward)
    circuit = _with_rates(np.random.default_rng([seed, 3]), circuit, rates, awkward)
    return _with_brought(np.random.default_rng([seed, 4]), circuit) if brought else circuit


def with_random_guards(circuit: Circuit, count: int, seed: int = 0, awkward: bool = True) -> Circuit:
    """Add guards that overlap and never clash: all allow one stretch, or one choice, of each action.

    That stretch is a twelfth of the action's range, so a word of under five bits may miss it.
    """
    rng = np.random.default_rng([seed, 1])
    spared = rng.uniform(0.1, 0.8, len(circuit.actions))
    sources = len(circuit.sources)
    guards = []
    for index in range(count):
        bounded = rng.permutation(sources)[: rng.choice([0, 1, 1, 1, 1, 2, 2, 3] if awkward else [1, 2])].tolist()
        limited = rng.permutation(len(circuit.actions))[: rng.integers(1, 3)].tolist()
        when = tuple(_bound(rng, circuit, source, awkward) for source in bounded)
        then = tuple(_limit(rng, i, circuit.actions[i], spared[i]) for i in limited)
        guards.append(Guard(_name(rng, "rule", index, awkward), when, then))
    return replace(circuit, guards=tuple(guards))


def random_interface(circuit: Circuit, kind: InputKind = "int", seed: int = 0, bits: int | None = None) -> Interface:
    """Draw ports: 1 to 32 bits, signed or not, inverted, or too narrow for the thresholds.

    Giving ``bits`` makes every word plain instead: that wide, signed and covering its range.
    """
    rng = np.random.default_rng(seed)
    if kind == "bits":
        inputs = [(f"bit_{i}", 1, False) for i in range(len(circuit.bit_sensors))]
        outputs = [
            (f"popcount_{i}", max(1, (len(group.table) - 1).bit_length()), False)
            for i, group in enumerate(circuit.groups)
        ]
        return Interface(kind, _bus(inputs), _bus(outputs))
    inputs = []
    for sensor in circuit.sensors:
        reach = (sensor.std or 1.0) * (4.0 if bits else rng.choice([0.7, 4.0, 12.0]))
        if kind == "float32":
            inputs.append((sensor.name, 32, False))
        else:
            inputs.append(_word(rng, sensor.name, sensor.mean - reach, sensor.mean + reach, bits))
    # Words of one or two bits would miss the ranges of the guards.
    width = (
        int(rng.choice([6, 7, 12, 16] if circuit.rates else [5, 7, 12, 32])) if circuit.guards and not bits else None
    )
    outputs = [
        (action.name, (len(action.groups) - 1).bit_length(), False)
        if action.discrete
        else _word(rng, action.name, action.low, action.high, bits, width)
        for action in circuit.actions
    ]
    if not bits:
        _use_grids(np.random.default_rng([seed, 2]), circuit, inputs if kind == "int" else [], outputs)
    for register, edges in zip(circuit.registers, read_edges(circuit)[len(inputs) :], strict=True):
        if kind == "int" and isinstance(rule := register.rule, Earlier) and rule.start is not None:
            name, *word = inputs[rule.sensor]
            inputs[rule.sensor] = _fields(with_starts(Port(name, 0, *word), [(rule.start, edges)], True))
    return Interface(kind, _bus(inputs), _bus(outputs))


def linear_circuit(bits: int = 12) -> Circuit:
    """Return a PID for a buck converter, on its converters' own words. It has no thresholds and no LUTs."""
    volts = Grid(bits, False, 6.6 / 2**bits)
    rules = Change(0, volts), Integral.of([(1, volts, 1.0), (0, volts, -1.0)])
    sensors = [Sensor(name, 0.0, 6.6, 3.75, 0.7) for name in ("volts", "goal")] + [Sensor("amps", -16.5, 16.5, 1.6, 1)]
    codes = tuple(map(Code.of_words, (0, 1, 3, 4), (volts, volts, rules[0].word, rules[1].word)))
    total = Sum((Term(0, 0, -2), Term(1, 0, 2), Term(1, 2, 1), Term(2, 0, -8), Term(3, 4, 1)))
    centre = 8 * 2**bits - 2 ** (rules[1].word.bits - 5)
    none, names = np.zeros(0, np.int32), ("volts_change", "integral_0")
    return Circuit(
        sensors=tuple(sensors),
        registers=tuple(Register(names[i], -np.inf, np.inf, 0.0, 0.05, rule=rule) for i, rule in enumerate(rules)),
        bit_sensors=none,
        bit_thresholds=none.astype(np.float32),
        layers=(Layer(none.reshape(0, 6), none.astype(np.uint64)),),
        groups=(Group(none, np.array([centre], dtype=np.float64)),),
        actions=(Action("duty", 0.0, 1.0, (0,), direct=Direct(0, 1, 0, 1023, Grid(10, False, 1 / 1023))),),
        observation_shapes=((None, (3,)),),
        action_shape=(1,),
        codes=codes,
        sums=(total,),
    )


def budget_circuit(seed, sums, groups, lut_inputs=6, discrete=False, sensors=17, terms=10, thresholds=12) -> Circuit:
    """Draw a circuit like those that are distilled to a budget: sums of plus or minus a code, and one layer.

    :param groups: The LUTs of each.
    """
    rng, sum_list, rows = np.random.default_rng(seed), [], []
    codes = [Code.on_grid(i, 10, -7, int(rng.integers(-600, -400))) for i in range(sensors)]
    for _ in range(sums):
        chosen, widest = rng.permutation(sensors)[: rng.integers(1, terms + 1)].tolist(), rng.integers(4, 9)
        own = Sum(tuple(Term(i, 10 - int(rng.integers(2, widest + 1)), int(rng.choice([-1, 1]))) for i in chosen))
        low, high = own.bounds(codes)
        spread = min(rng.uniform(6, 12), (high - low) / 6)
        values = (low + high) / 2 + spread * (rng.uniform(-2.5, 2.5, rng.integers(2, thresholds + 1)) + rng.normal())
        sum_list.append(own)
        rows.append(np.unique(np.rint(values).clip(low + 1, high)))
    sources = np.repeat(sensors + np.arange(sums, dtype=np.int32), list(map(len, rows)))
    layer = _layer(rng, len(sources), sum(groups), lut_inputs, awkward=False)
    pins = np.resize(rng.permutation(len(sources)), layer.pins.shape).astype(np.int32)  # so that every bit is read
    shares = np.split(np.arange(sum(groups), dtype=np.int32), np.cumsum(groups)[:-1])
    members = [tuple(range(len(groups)))] if discrete else [(i,) for i in range(len(groups))]
    low, high = (0.0, len(groups) - 1.0) if discrete else (-1.0, 1.0)
    return Circuit(
        sensors=tuple(Sensor(f"obs_{i}", -np.inf, np.inf, 0.0, 1.0) for i in range(sensors)),
        bit_sensors=sources,
        bit_thresholds=np.concatenate(rows).astype(np.float32),
        layers=(Layer(pins, layer.tables),),
        groups=tuple(_budget_group(rng, bits, discrete) for bits in shares),
        actions=tuple(Action(f"action_{i}", low, high, own, discrete) for i, own in enumerate(members)),
        observation_shapes=((None, (sensors,)),),
        action_shape=(len(members),),
        action_dtype="int64" if discrete else "float32",
        codes=tuple(codes),
        sums=tuple(sum_list),
    )


def played(policy, observations):
    """Return the actions of one episode, or of a batch of them."""
    state, actions = None, []
    for observation in observations:
        action, state = policy.predict(observation, state, deterministic=True)
        actions.append(action)
    return np.array(actions)


def circuits(**sizes) -> st.SearchStrategy[Circuit]:
    return st.integers(0, 2**32 - 1).map(lambda seed: random_circuit(seed, **sizes))


@st.composite
def designs(draw, kinds=KINDS, **sizes) -> tuple[Circuit, Interface]:
    seed = draw(st.integers(0, 2**32 - 1))
    circuit = random_circuit(seed, **sizes)
    return circuit, random_interface(circuit, draw(st.sampled_from(kinds)), seed)


def _name(rng, stem, index, awkward):
    if not awkward:
        return f"{stem}_{index}"
    if index < len(NAMES) and rng.random() < 0.3:
        return NAMES[index]
    return f"{rng.choice(NAMES)}{index}{rng.choice(NAMES)}"


def _sensor(rng, index, awkward):
    mean, std = MEANS_AND_STDS[rng.integers(len(MEANS_AND_STDS) if awkward else 3)]
    return Sensor(_name(rng, "obs", index, awkward), -np.inf, np.inf, mean, std)


def _grid(rng, low, high):
    bits = int(rng.choice([3, 5, 6, 8, 8]))
    return Grid.covering(low, high, bits) if rng.random() < 0.5 else Grid(*_word(rng, "", low, high, None, bits)[1:])


def _rules(rng, sensors, count):
    """A last action's rule is only drawn once the actions are."""
    if not count:
        return []
    grids = [_grid(rng, s.mean - 4 * (s.std or 1.0), s.mean + 4 * (s.std or 1.0)) for s in sensors]
    starts, rules = [rng.choice([s.mean + s.std, 0.0 if abs(s.mean) < 10 else s.mean]) for s in sensors], []
    for kind in np.resize(rng.permutation(5), count):
        i, j = rng.integers(len(sensors), size=2).tolist()
        if kind == 0:
            weights = {j: -rng.choice([1, 0.7]) / grids[j].scale, i: 1 / grids[i].scale}
            rule = Integral.of([(k, grids[k], float(w)) for k, w in weights.items()], rng.choice([None, 300.0, 5e4]))
            # A sensor that is far from 0 would hold it at one limit.
            middle = sum(own.weight * int(own.grid.quantize([sensors[own.sensor].mean])[0]) for own in rule.addends)
            rules.append(Integral(rule.addends, -middle, rule.low, rule.high, rule.unit))
        elif kind == 1:
            rules.append(Earlier(i, int(rng.integers(1, 5)), float(starts[i]) if rng.random() < 0.5 else None))
        else:
            rules.append([Change(i, grids[i]), Average(i, grids[i], int(rng.integers(1, 6))), None][kind - 2])
    return rules


def _register(rule, sensors):
    if isinstance(rule, Earlier | Average):
        return sensors[rule.sensor]
    std = (rule.high * rule.unit / 2 if isinstance(rule, Integral) else sensors[rule.sensor].std) if rule else 0.5
    return Sensor("", -np.inf, np.inf, 0.0, std)


def _with_memory(rng, core, raw, rules):
    for index in (index for index, rule in enumerate(rules) if rule is None):
        action = core.actions[number := int(rng.integers(len(core.actions)))]
        grid = Grid(3, False, 1.0) if action.discrete else _grid(rng, action.low, action.high)
        rules[index] = LastAction(number, action.direct.grid if action.direct and rng.random() < 0.5 else grid)
    names = rule_names(rules, [own.name for own in core.sensors], [own.name for own in core.actions])
    held = zip(names, core.sensors[raw:], rules, strict=True)
    registers = tuple(Register(name, s.low, s.high, s.mean, s.std, rule=rule) for name, s, rule in held)
    return replace(core, sensors=core.sensors[:raw], registers=registers, observation_shapes=((None, (raw,)),))


def _with_direct_paths(rng, circuit):
    codes = circuit.codes or tuple(_code(rng, i, own, False) for i, own in enumerate(circuit.sensors))
    sums, groups, actions = list(circuit.sums), list(circuit.groups), list(circuit.actions)
    for index, action in enumerate(actions):
        if index and rng.random() < 0.4:
            continue
        if not sums or rng.random() < 0.7:
            sums.append(_sum(rng, codes, False))
        number, grid = int(rng.integers(len(sums))), _grid(rng, action.low, action.high)
        low, high = sums[number].bounds(codes)
        shift = max(0, (high - low).bit_length() - grid.bits - int(rng.integers(3)))
        ends = sorted(grid.quantize([action.low, action.high]).tolist())
        group, middle = groups[action.groups[0]], (sum(ends) << shift) // 2 - (low + high) // 2
        spread = rng.choice([0, 3, (high - low) / 4])
        groups[action.groups[0]] = replace(group, table=np.rint(middle + spread * rng.normal(size=len(group.table))))
        actions[index] = replace(action, direct=Direct(number, shift, *ends, grid))
    return replace(circuit, codes=codes, sums=tuple(sums), groups=tuple(groups), actions=tuple(actions))


def _with_rates(rng, circuit, count, awkward):
    """Each rate is at least a step of a word of six bits."""
    for index in range(count):
        action = circuit.actions[number := int(rng.integers(len(circuit.actions)))]
        grid = Grid(*_word(rng, "", action.low, action.high, None, int(rng.choice([6, 7])))[1:])
        held = Register(f"driven_{number}", action.low, action.high, 0.0, 0.5, rule=Driven(number, grid))
        circuit, source = with_register(circuit, held)
        bounded = rng.permutation(len(circuit.sources))[: rng.choice([0, 0, 1, 2])].tolist()
        when = tuple(_bound(rng, circuit, own, awkward) for own in bounded)
        fall, rise = (
            (action.high - action.low) * rng.choice([0.04, 0.07, 0.3, 2, np.inf, 0.05 * (not when)], 2)
        ).tolist()
        rate = Rate(number, -fall, rise, source, circuit.readings[source].rule.grid, bool(rng.random() < 0.7))
        circuit = replace(circuit, guards=(*circuit.guards, Guard(f"rate {index}", when, (), (rate,))))
    return circuit


def _with_brought(rng, circuit):
    interface = random_interface(circuit, bits=int(rng.choice([6, 7])))
    circuit, last = watch(circuit, LastAction(0, interface.outputs[0].grid), interface)
    weights = {0: rng.uniform(-1, 1) / interface.inputs[0].scale, last: 1 / interface.outputs[0].scale}
    circuit, total = watch(circuit, weights, interface, 6)
    then = next((guard.then for guard in circuit.guards if guard.then), None)
    then = then or (_limit(rng, 0, circuit.actions[0], 0.5),)
    return replace(circuit, guards=(*circuit.guards, Guard("brought", (_bound(rng, circuit, total, False),), then)))


def _use_grids(rng, circuit, inputs, outputs):
    """Put some words on the grids of the registers and paths, or on finer ones in which they have exact halves."""
    rules = [register.rule for register in circuit.registers]
    places = [(inputs, *pair) for rule in rules for pair in sensor_grids(rule) if inputs]
    places += [(outputs, i, own.direct.grid) for i, own in enumerate(circuit.actions) if own.direct]
    places += [(outputs, rule.action, rule.grid) for rule in rules if isinstance(rule, LastAction)]
    for words, index, grid in places:
        name, case, more = words[index][0], int(rng.integers(6)), int(rng.integers(1, 6))
        if words is outputs and (circuit.actions[index].discrete or (circuit.guards and grid.bits < 6)):
            continue
        if case < 3:
            words[index] = _fields(grid_port(name, grid, grid.bits + more * (case == 2), None, ""))
        elif case == 3:
            words[index] = name, grid.bits + more, grid.signed, grid.scale / 2**more, grid.offset


def _fields(port):
    return port.name, port.bits, port.signed, port.scale, port.offset


def _thresholds(rng, sensor, count, awkward):
    values = sensor.mean + (sensor.std or 1e-4) * 1.5 * rng.standard_normal(count)
    if awkward:
        values = np.where(rng.random(count) < 0.1, rng.choice(values, count), values)
        values = np.where(rng.random(count) < 0.1, rng.choice(SPECIAL_THRESHOLDS, count), values)
    return np.sort(values.astype(np.float32))


def _code(rng, index, sensor, awkward):
    bits, std = int(rng.choice([1, 2, 3, 4, 4, 5, 6, 7] if awkward else [5, 6, 8])), sensor.std or 1e-4
    exponent = int(np.ceil(np.log2(6 * std))) - bits
    code = Code.on_grid(index, bits, exponent, round(sensor.mean / 2.0**exponent) - (1 << bits - 1))
    case = rng.integers(8) if awkward else -1
    if case == 0:  # uneven, equal and infinite edges
        return Code(index, _thresholds(rng, sensor, len(code.edges), awkward))
    if case == 1:  # as behind VecNormalize
        return Code(index, ((code.edges - sensor.mean) * 0.83 + sensor.mean).astype(np.float32))
    if case == 2:  # all on one side of zero, or starting at it
        return Code.on_grid(index, bits, exponent, int(rng.choice([0, -1, 3, -(1 << bits), -(2 << bits) - 1])))
    return code


def _sum(rng, codes, awkward):
    terms = []
    for code in rng.integers(len(codes), size=rng.integers(not awkward, 7)).tolist():
        shift = int(rng.integers(codes[code].bits + awkward)) if rng.random() < 0.6 else 0
        terms.append(Term(code, shift, int(rng.choice([1, 1, 1, 1, 2, 3, 4, 7, 40]) * rng.choice([-1, 1]))))
    return Sum(tuple(terms))


def _sum_thresholds(rng, own, codes, count, awkward):
    (low, high), count = own.bounds(codes), count or rng.choice([1, 3, 7, 15])
    values = np.rint((low + high) / 2 + (high - low) / 6 * rng.standard_normal(count))
    if awkward:
        ends = (low, low + 1, high, high + 1, -np.inf, np.inf, 1e30)
        values = np.where(rng.random(count) < 0.15, rng.choice(ends, count), values)
    return np.sort(values.astype(np.float32))


def _layer(rng, inputs, width, k, awkward):
    pins = rng.integers(inputs, size=(width, k)).astype(np.int32)
    entries = rng.integers(2, size=(width, 2**k))
    for lut in range(width if awkward else 0):
        case, other = rng.integers(16), rng.integers(width)
        if case == 0:
            entries[lut] = rng.integers(2)
        elif case == 1:
            pins[lut, -1] = pins[lut, 0]
        elif case == 2:
            pins[lut, rng.integers(k)] = -1
        elif case == 3:  # a copy of another LUT, or its inverse
            pins[lut], entries[lut] = pins[other], entries[other] ^ rng.integers(2)
        elif case == 4:  # ignores one pin
            entries[lut] = entries[lut, np.arange(2**k) & ~(1 << rng.integers(k))]
        elif case == 5:  # a wire or an inverter
            entries[lut] = (np.arange(2**k) + rng.integers(2)) & 1
    tables = (entries.astype(np.uint64) << np.arange(2**k, dtype=np.uint64)).sum(axis=1, dtype=np.uint64)
    return Layer(pins, tables)


def _group(rng, bits, inputs, low, high, discrete, awkward):
    offset = 0
    if awkward and rng.random() < 0.3:
        bits = rng.integers(inputs, size=rng.integers(0, inputs + 1)).astype(np.int32)
        offset = int(rng.integers(4))
    size = len(bits) + offset
    logits = rng.uniform(1, 8) * (np.arange(size + 1) / max(size, 1) - 0.5) + rng.normal(0, 0.2)
    if awkward and rng.random() < 0.2:
        logits = rng.permutation(logits)
    scores = np.round(logits) if awkward else logits
    table = scores if discrete else low + (np.tanh(logits) + 1) / 2 * (high - low)
    return Group(bits, table.astype(np.float32).astype(np.float64), offset)


def _budget_group(rng, bits, discrete):
    logits = rng.uniform(2, 8) * (np.arange(len(bits) + 1) - len(bits) / 2) / max(len(bits), 1) + rng.normal(0, 0.2)
    return Group(bits, logits if discrete else np.tanh(logits))


def _bound(rng, circuit, source, awkward):
    if isinstance(sensor := circuit.sources[source], Sensor):
        ends = sensor.mean + (sensor.std or 1e-4) * rng.standard_normal(2)
    else:
        low, high = sensor.bounds(circuit.codes)
        ends = np.rint((low + high) / 2 + (high - low) / 6 * rng.standard_normal(2))
    if awkward and rng.random() < 0.3:  # on one of the circuit's own thresholds, at zero, or far out
        ends[0] = rng.choice([*circuit.bit_thresholds[circuit.bit_sensors == source], 0.0, -1e30, 1e300])
    low, high = sorted(ends.tolist())
    return Bound(source, *[(low, high), (-np.inf, high), (low, np.inf)][rng.integers(3)])


def _limit(rng, index, action, spared):
    if action.discrete:
        count = len(action.groups)
        return Limit(index, choices=tuple(i for i in range(count) if i == int(spared * count) or rng.random() < 0.5))
    shares = rng.uniform(0, spared), rng.uniform(spared + 1 / 12, 1)
    low, high = (action.low + (action.high - action.low) * float(share) for share in shares)
    return Limit(index, *[(low, high), (-np.inf, high), (low, np.inf)][rng.integers(3)])


def _word(rng, name, low, high, bits, width=None):
    width = width or bits or int(rng.choice([1, 2, 5, 6, 7, 8, 11, 12, 12, 13, 16, 17, 24, 31, 32]))
    signed = bool(bits or rng.random() < 0.5)
    scale = (high - low) / (2**width - 1)
    if not bits and rng.random() < 0.25:
        scale, low = -scale, high
    return name, width, signed, float(scale), float(low + (2 ** (width - 1) * scale if signed else 0))


def _bus(words):
    ports, lsb = [], 0
    for name, bits, *rest in words:
        ports.append(Port(name, lsb, bits, *rest))
        lsb += bits
    return tuple(ports)
