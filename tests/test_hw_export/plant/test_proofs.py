"""Proved sets, held against the exported C under hostile luck, and faults that the checker must catch."""

import json
import warnings
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from random_circuits import random_circuit, random_interface
from random_plants import fenced, law, random_equation

from hw_export import ExportError, export
from hw_export.circuit import Bound, Code, Guard, Limit, Register, Sum, Term
from hw_export.circuit.grid import Grid
from hw_export.circuit.memory import Change, LastAction
from hw_export.folder.exported import Exported
from hw_export.plant import check
from hw_export.plant.__main__ import main as verify_alone
from hw_export.plant.cells import cell_boxes, cell_ranges
from hw_export.plant.certificate import gap_in, invariant_data, invariant_of, read_certificate
from hw_export.plant.loop import Loop
from hw_export.plant.plant_file import read_plant
from hw_export.plant.polytope import Polytope, Relaxation
from hw_export.plant.trajectory import read
from hw_export.plant.verifier import verify_step
from hw_export.ports import Interface, Port
from hw_export.ports.words import Words
from hw_export.rules.device import Device
from hw_export.sim.cores import CompiledC

DATA = Path(__file__).parents[2] / "data"
CART = {
    "keep": {"x": [-1, 1]},
    "start": {"x": [-0.5, 0.5], "v": [-0.2, 0.2]},
    "unknown": {"w": [-0.1, 0.1]},
    "noise": {"x": 0.005},
    "next": {"x": "x + 0.1 * v", "v": "v + 0.1 * (u + w)"},
}
PD = law({"x": 2, "v": 4}, [-2, -2])
LINE = {"keep": {"x": [-1, 1]}, "start": {"x": 0}, "noise": {"x": 0.05}, "next": {"x": "x + 0.25 * u"}}
WILD = law({"x": 2}, [9])


def gap(circuit, fields, invariant=None, interface=None):
    """By default the set is all that the limits allow."""
    plant = read_plant({"plant": fields}, circuit, interface)
    whole = Polytope(*plant.keep.T, np.zeros((0, len(plant.states))), np.zeros(0))
    return gap_in(Loop(plant, circuit, interface), invariant or whole)


def at_ends(rng, ranges, count):
    ranges = np.asarray(ranges, dtype=float).reshape(-1, 2)
    return ranges[:, 0] + rng.uniform(-1, 2, (count, len(ranges))).clip(0, 1) * np.ptp(ranges, axis=1)


def contains(invariant, states):
    if isinstance(invariant, Polytope):
        low, high, rows, limits = invariant
        return ((low <= states) & (states <= high)).all(axis=1) & (states @ rows.T <= limits).all(axis=1)
    return invariant.inside[tuple(cell_ranges((states, states), invariant.edges)[0])]


def exported_to(folder, circuit, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        export(circuit, folder, **options)
    return Exported.open(folder)


def c_steps(exported, plant, core, rng, states):
    """Take one step of a design without memory. The equations are the plant's own, which another test covers."""
    words, unknowns = Words(exported.circuit, exported.interface), at_ends(rng, plant.unknown, len(states))
    noise = at_ends(rng, np.where(plant.sensed, plant.noise, 20)[:, None] * [-1, 1], len(states))
    readings = np.nan_to_num(plant.sense(states, unknowns)) + noise
    actions = words.decode(core.step(words.of_sensors(readings))).reshape(len(states), -1)
    return plant.advance(states, actions.astype(np.float64), unknowns)


def random_design(seed):
    """A random policy on a random plant, with guards that push back."""
    rng, circuit = np.random.default_rng(seed), random_circuit(seed, 3, actions=1, awkward=False, sums=seed % 2)
    circuit = replace(circuit, sensors=tuple(replace(own, mean=0.0, std=1.0) for own in circuit.sensors))
    action, edge = circuit.actions[0], rng.uniform(0.2, 0.6)
    middle, reach = (action.low + action.high) / 2, (action.high - action.low) / 2
    choices = np.arange(len(action.groups))
    down, up = (Limit(0, choices=tuple(own.tolist())) for own in (choices[choices < middle], choices[choices > middle]))
    if not action.discrete:
        down, up = Limit(0, high=middle - reach / 2), Limit(0, low=middle + reach / 2)
    guards = Guard("down", (Bound(0, low=edge),), (down,)), Guard("up", (Bound(0, high=-edge),), (up,))
    bend, push = random_equation(rng, ["x", "y", "w"], 2), f"(action_0 - {middle}) / {reach}"
    fields = {
        "keep": {"x": [-1.4, 1.4] if seed % 3 == 2 else [-1, 1], "y": [-1.3, 1.3]},
        "start": {"x": [-0.1, 0.1], "y": 0},
        "unknown": {"w": [0.8, 1.2]},
        "noise": {"obs_0": rng.choice([0, 0.03])},
        "sensors": {"obs_0": str(rng.choice(["x", "x + 0.1 * w * y", "sin(x)"])), "obs_1": "3 * y"},
        "next": {
            "x": f"x + 0.2 * w * {push} + 0.04 * tanh({bend})",
            "y": f"{rng.uniform(-0.7, 0.7):.2f} * y + 0.25 * x",
        },
        "delay": int(seed % 3 == 2),
    }
    return replace(circuit, guards=guards), fields, int(rng.choice([6, 8, 12]))


@pytest.mark.parametrize("seed", range(3))
def test_the_exported_c_never_escapes_a_proved_set_and_tighter_limits_are_never_proved(seed, tmp_path):
    (circuit, fields, bits), rng = random_design(seed), np.random.default_rng(seed)
    exported = exported_to(tmp_path / "hw", circuit, obs_bits=bits + 2, action_bits=bits)
    (result,) = check(exported.path, {"plant": fields}, certificate=tmp_path / "proof.json")
    assert result.verdict == "proved"
    plant = read_plant({"plant": fields}, exported.circuit, exported.interface)
    invariant = read_certificate(tmp_path / "proof.json").invariant
    with closing(CompiledC(exported)) as core:
        states = at_ends(rng, plant.keep, 4000)
        if not result.any_policy:
            low, high = next(cell_boxes(rng.choice(np.flatnonzero(invariant.inside), 4000), invariant.edges))
            states = low + at_ends(rng, [(1e-3, 1 - 1e-3)] * low.shape[1], 4000) * (high - low)
        assert contains(invariant, states).all()
        for _ in range(3):
            for _ in range(getattr(invariant, "steps", 1)):
                assert (np.abs(states := c_steps(exported, plant, core, rng, states)) <= abs(plant.keep).max(1)).all()
            assert contains(invariant, states).all()
        states, farthest = at_ends(rng, plant.start, 500), 0
        for _ in range(30):
            farthest = max(farthest, np.abs((states := c_steps(exported, plant, core, rng, states))[:, 0]).max())
    fields["keep"]["x"] = [-farthest * 0.999, farthest * 0.999]
    assert gap(exported.circuit, fields, interface=exported.interface)
    assert check(exported.path, {"plant": fields}, time_limit=0.2)[0].verdict != "proved"


def random_guarded(seed, folder):
    """Export a random policy, which may have memory, with the guards that are found for a random unstable plant."""
    rng, delay = np.random.default_rng(seed), int(seed % 4 == 3)
    circuit = random_circuit(seed, 3, actions=1, discrete=False, awkward=False, registers=3 * (seed % 2))
    centred = (replace(own, mean=0.0, std=1.0) for own in circuit.sensors[:2])
    circuit = replace(circuit, sensors=(*centred, circuit.sensors[2]))
    (low, high), (spring, drag) = (circuit.actions[0].low, circuit.actions[0].high), rng.uniform(-0.4, 0.4, 2).round(2)
    push, bend = f"(2 * action_0 - {low} - {high}) / {high - low}", random_equation(rng, ["obs_0", "obs_1"], 1)
    speed = f"obs_1 + 0.2 * (w * {push} + {spring} * obs_0 + {drag} * obs_1 + 0.05 * sin({bend}))"
    fields = {"keep": {"obs_0": [-1, 1]}, "start": {"obs_0": [-0.1, 0.1], "obs_1": 0}, "unknown": {"w": [0.9, 1.1]}}
    fields |= {"noise": {"obs_0": 0.01, "obs_1": 0.005}, "next": {"obs_0": "obs_0 + 0.2 * obs_1", "obs_1": speed}}
    return exported_to(folder, circuit, guard={"plant": fields | {"delay": delay}}, obs_bits=10, action_bits=7)


@pytest.mark.parametrize("seed", [0, 3])
def test_the_exported_c_never_escapes_the_set_of_found_guards_and_a_lost_guard_is_missed(seed, tmp_path):
    exported, rng = random_guarded(seed, tmp_path / "hw"), np.random.default_rng(seed)
    circuit, interface, files = exported.circuit, exported.interface, exported.path / "plant"
    plant, words = read_plant(files / "plant.yml", circuit, interface), Words(circuit, interface)
    polytope, nearest = read_certificate(files / "certificate.json").invariant, np.inf
    with closing(CompiledC(exported)) as core:
        for _ in range(4):
            state = at_ends(rng, plant.start, 1)
            for step in range(150):
                if step % 9 == 0:  # Luck that lasts does most harm.
                    luck = at_ends(rng, [*plant.unknown, (-0.01, 0.01), (-0.005, 0.005), (-4, 4)], 1)
                action = words.decode(core.step(words.of_sensors(read(plant, state, luck)), step == 0))
                state = plant.advance(state, action.astype(np.float64), luck[:, :1])
                assert contains(polytope, state).all()
                nearest = min(nearest, plant.slack(state, luck[:, :1])[0])
    assert 0 <= nearest < 0.4
    assert verify_alone([str(exported.path), str(files / "plant.yml"), str(files / "certificate.json")]) == 0
    others = (tuple(own for own in circuit.guards if own is not lost) for lost in circuit.guards)
    assert any(gap_in(Loop(plant, replace(circuit, guards=own), interface), polytope) for own in others)


def extremes_of_a_step(seed):
    """Yield whether the checker accepts a bound just below the worst step that sampling finds, and one well above."""
    rng, drawn = np.random.default_rng(seed), random_circuit(seed, 2, actions=1, awkward=False, sums=2, guards=5)
    interface = random_interface(drawn, "int", seed, None if seed % 2 else 8) if seed % 3 else None
    device, reach = Device(drawn, interface), rng.choice([1, 3, 15])
    sensors = {own.name: f"{own.mean} + {own.std} * {name}" for own, name in zip(drawn.sensors, "xy", strict=True)}
    steps = {"x": f"w * action_0 + 0.05 * tanh({random_equation(rng, ['x', 'y'], 1)})", "y": "x - 0.5 * y"}
    fields = {"keep": {"x": [-99, 99]}, "start": {"x": 0, "y": 0}, "unknown": {"w": [0.9, 1.1]}, "next": steps}
    plant = read_plant({"plant": fields | {"sensors": sensors, "noise": {"obs_0": 0.1}}}, drawn, interface)
    for _ in range(3):
        centre, rows = rng.normal(size=2) * reach, rng.normal(size=(3, 2))
        size = rng.uniform(0.1, 1) * reach
        within = Polytope(centre - size, centre + size, rows, rows @ centre + size)
        states = at_ends(rng, np.c_[within.low, within.high], 8000)
        states = states[contains(within, states)]
        values = device.readings(plant.sense(states, states[:, :1]) + at_ends(rng, [(-0.1, 0.1), (0, 0)], len(states)))
        wanted = at_ends(rng, (drawn.actions[0].low, drawn.actions[0].high), len(states))
        wanted = np.rint(wanted) if drawn.actions[0].discrete else wanted
        actions = device.delivered(0, device.circuit.clamp(values, wanted))
        row = rng.normal(size=(1, 2)) * [1, 0.1]
        reached = plant.advance(states, actions, at_ends(rng, plant.unknown, len(states))) @ row.T
        step, free = Relaxation(Loop(plant, drawn, interface), within, False), np.full(2, np.inf)
        with np.errstate(all="ignore"):
            limits = reached.max() + np.array([[-1e-6], [0.1]]) * np.ptp(reached)
            yield [verify_step(step, Polytope(-free, free, row, own)) is None for own in limits]


def test_no_bound_on_a_guarded_step_is_too_tight_and_most_are_close():
    too_tight, close = np.array([own for seed in range(8) for own in extremes_of_a_step(seed)]).T
    assert not too_tight.any() and close.mean() > 0.7


def test_a_guard_proves_exactly_what_noise_and_a_step_leave_of_the_limit():
    assert gap(fenced(WILD, 0, -0.699, 0.699, 0), LINE) is None
    for low, high in (-0.701, 0.699), (-0.699, 0.701):
        assert "may leave the set" in gap(fenced(WILD, 0, low, high, 0), LINE).reason


def words(sensor_scale=1 / 256, sensor_bits=10, action_scale=1 / 64):
    return Interface("int", (Port("x", 0, sensor_bits, True, sensor_scale),), (Port("u", 0, 8, True, action_scale),))


def test_words_are_part_of_the_proof():
    circuit = fenced(WILD, 0, -0.69, 0.69, 0)
    assert gap(circuit, LINE, interface=words()) is None
    # The nearest word to a full push is a third too strong.
    assert gap(circuit, LINE, interface=words(action_scale=0.66))
    assert gap(circuit, LINE, interface=words(-1 / 256, action_scale=-1 / 64)) is None


@pytest.mark.parametrize(
    "fault",
    [
        lambda down, up: (down,),
        lambda down, up: (down, replace(up, then=(Limit(0, low=-0.01),))),
        lambda down, up: (down, replace(up, when=(Bound(0, -0.9, -0.69),))),
        lambda down, up: (down, up, Guard("clash", (Bound(0, high=-0.7),), (Limit(0, high=-0.5),))),
    ],
)
def test_a_planted_fault_in_a_guard_is_caught(fault):
    circuit = fenced(WILD, 0, -0.69, 0.69, 0)
    assert gap(circuit, LINE) is None
    assert gap(replace(circuit, guards=fault(*circuit.guards)), LINE)


def slanted(reach, edge=0.5):
    """A wild policy with guards on x + v, from a sum of the sensors' codes."""
    grid, wild = Grid(8, True, reach / 128), law({"x": 2, "v": 4}, [5, 5])
    codes, terms = (Code.of_words(0, grid), Code.of_words(1, grid)), (Term(2, 0, 1), Term(3, 0, 1))
    circuit = replace(wild, codes=wild.codes + codes, sums=(*wild.sums, Sum(terms)))
    return fenced(circuit, 3, 256 - edge / grid.scale, 256 + edge / grid.scale, 0.99)


SLANT = Polytope(np.array([-1, -0.85]), np.array([1, 0.85]), np.array([[1.0, 1], [-1, -1]]), np.array([0.75, 0.75]))


def test_guards_on_a_sum_hold_a_polytope_until_the_sum_saturates():
    fields = CART | {"start": {"x": [-0.3, 0.3], "v": 0}, "next": {"x": "x + 0.1 * v", "v": "0.8 * v + 0.1 * (u + w)"}}
    assert gap(slanted(2), fields, SLANT) is None
    assert gap(slanted(0.6), fields, SLANT) and gap(slanted(2, 0.72), fields, SLANT)
    faults = [
        SLANT._replace(limits=np.array([0.75, 0.55])),
        SLANT._replace(limits=np.array([0.75, 1.2])),
        SLANT._replace(limits=np.array([0.75, np.nan])),
        SLANT._replace(limits=np.array([-5, -5])),
        SLANT._replace(rows=SLANT.rows[:1], limits=SLANT.limits[:1]),
        SLANT._replace(high=np.array([1.01, 0.85])),
        SLANT._replace(low=np.array([-1, -0.3])),
        SLANT._replace(low=SLANT.low[:1]),
    ]
    assert all(gap(slanted(2), fields, own) for own in faults)
    assert "in the start" in gap(slanted(2), fields | {"start": {"x": 0.9, "v": 0.5}}, SLANT).reason
    assert "x - v may be beyond" in gap(slanted(2), fields | {"keep": {"x": [-1, 1], "x - v": [-1.8, 9]}}, SLANT).reason
    assert gap(slanted(2), fields | {"keep": {"x": [-1, 1], "x - v": [-1.86, 9]}}, SLANT) is None


def test_the_last_action_is_known_to_the_guards_except_at_the_first_step():
    register = Register("last_u", -1, 1, 0.0, 0.5, rule=LastAction(0, Grid(8, True, 1 / 127)))
    circuit = fenced(replace(WILD, registers=(register,)), 1, -0.01, 0.01, 0)
    fields = {"keep": {"x": [-1, 1]}, "start": {"x": 0, "u": 0}, "delay": 1, "next": {"x": "u"}}
    pairs = Polytope(-np.ones(2), np.ones(2), np.array([[1.0, 1], [-1, -1]]), np.full(2, 1.05))
    assert gap(circuit, fields, pairs) is None
    assert "in the start" in gap(circuit, fields | {"start": {"x": 0, "u": 0.5}}, pairs).reason


@pytest.fixture(scope="module")
def cells(tmp_path_factory):
    (result,) = check(PD, {"plant": CART}, certificate=(path := tmp_path_factory.mktemp("proof") / "cart.json"))
    assert result.verdict == "proved" and not result.any_policy
    return read_certificate(path).invariant


def test_a_planted_fault_in_cells_or_in_their_circuit_is_caught(cells):
    assert gap(PD, CART, invariant_of(json.loads(json.dumps(invariant_data(cells))))) is None
    holed, members = cells.inside.copy(), np.flatnonzero(cells.inside)
    holed.flat[members[len(members) // 2]] = False
    grown = cells.inside.copy()
    grown[-1, -1] = True
    faults = [cells._replace(inside=own) for own in (holed, grown, holed & False, holed | True, holed[1:])]
    faults += [cells._replace(edges=(own, cells.edges[1])) for own in (cells.edges[0] * 1.01, cells.edges[0][::-1])]
    faults += [cells._replace(steps=0), cells._replace(followed=(0,))]
    assert all(gap(PD, CART, own) for own in faults)
    assert gap(replace(PD, guards=(Guard("stuck", (Bound(0, 0.3, 0.5),), (Limit(0, low=0.9),)),)), CART, cells)
    assert gap(PD, CART | {"unknown": {"w": [-0.1, 0.8]}}, cells) and gap(PD, CART | {"noise": {"v": 0.5}}, cells)
    assert gap(PD, CART | {"start": {"x": 0.99, "v": 1}}, cells)


def test_memory_makes_up_for_a_state_that_no_sensor_reads():
    damped, stiff = (law({"x": 2}, [-2, gain], rules={"dx": Change(0, Grid(10, True, 1 / 256))}) for gain in (-20, 1))
    assert [check(own, {"plant": CART | {"noise": {}}})[0].verdict for own in (damped, stiff)] == ["proved", "violated"]


@pytest.mark.parametrize("name", ["polytope", "cells"])
def test_stored_certificates_verify_alone(name, tmp_path, capsys):
    files = [str(DATA / "plant_v1" / own) for own in ("circuit.json", f"{name}.yml", f"{name}.certificate.json")]
    assert verify_alone(files) == 0 and "verified" in capsys.readouterr().out
    document = json.loads(Path(files[2]).read_text())
    narrower = (
        {"high": [0.5]} if name == "polytope" else {"edges": [np.divide(document["invariant"]["edges"][0], 2).tolist()]}
    )
    changes = {
        "proves nothing": {"invariant": document["invariant"] | narrower},
        "damaged set": {"invariant": document["invariant"] | {"inside": "AAAA", "rows": [1]}},
        "another design": {"design": "0"},
        "another plant": {"plant": document["plant"] | {"delay": "1"}},
        "Upgrade": {"format_version": 2},
    }
    for cause, change in changes.items():
        (tmp_path / "changed.json").write_text(json.dumps(document | change))
        assert verify_alone([*files[:2], str(tmp_path / "changed.json")]) == 1 and cause in capsys.readouterr().err


def test_a_set_too_large_to_hold_is_refused_at_once():
    data = {"kind": "cells", "edges": [list(range(2000))] * 4, "inside": "", "steps": 1, "halvings": 0, "parts": 1}
    with pytest.raises(ExportError, match="damaged set"):
        invariant_of(data | {"followed": []})
