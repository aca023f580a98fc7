"""Budgets with registers, and on the user's own words."""

import numpy as np
import pytest
from counted_time import counted_time  # noqa: F401
from hypothesis import given, strategies as st
from stable_baselines3.common.env_util import make_vec_env

import hw_export
import sb3_dwc
from benchmarks.io_budget import SENSORS, Case, Drift, exported_luts
from hw_export.circuit.grid import Grid
from hw_export.circuit.memory import Change
from hw_export.fpga.parts import COUNTED
from hw_export.ports.layout import build_interface
from sb3_dwc.distillation.budget import columns, search
from sb3_dwc.distillation.budget.codes import Codes, Cut
from sb3_dwc.distillation.budget.prices import COUNTING, Prices
from sb3_dwc.distillation.budget.tolls import on_word

pytestmark = [pytest.mark.usefixtures("counted_time"), pytest.mark.filterwarnings("ignore::hw_export.ExportWarning")]


@pytest.fixture(autouse=True)
def few_samples(monkeypatch):
    monkeypatch.setattr(search, "_SAMPLES", 1024)


@pytest.mark.parametrize("seed", range(6, 6 + len(COUNTED)))
def test_the_export_takes_the_words_of_an_awkward_file_and_keeps_its_budget_in_each_family(seed, tmp_path):
    case = Case(seed)
    result = case.student(tmp_path)
    circuit = hw_export.load_circuit(result.model)
    interface = build_interface(circuit)
    for words, ports in (case.io["inputs"], interface.inputs), (case.io["outputs"], interface.outputs):
        for word, port in zip(words, ports, strict=False):
            assert all(getattr(port, name) == value for name, value in word.items() if name != "index")
    assert case.family.name in COUNTING and bool(circuit.guards) == case.guarded
    assert 0.5 * result.luts < exported_luts(circuit, case.family, planned=False) <= result.luts <= case.budget


@pytest.mark.parametrize("offered", [64, 2])
def test_a_student_buys_the_change_that_its_teacher_needs_and_keeps_no_other_register(offered, monkeypatch):
    class Damper:
        def predict(self, observation, *_, **__):
            return 1.5 + 3 * np.tanh(observation[..., SENSORS + 1, None] * [1.5, -1]) ** 3, None

    monkeypatch.setattr(columns, "_MOST_REGISTERS", offered)
    case = Case(0)
    case.predict = Damper().predict
    env = make_vec_env(lambda: Drift(case), 16)
    options = {"memory": True, "sensors": [0, 1], "direct": False}
    result = sb3_dwc.distill(Damper(), env, minutes=0.1, max_luts=150, progress_bar=False, **options)
    circuit = hw_export.load_circuit(result.model)
    read = {code.sensor for code in circuit.codes}
    assert read - {0, 1} == set(range(2 * SENSORS, 2 * SENSORS + len(circuit.registers)))
    assert [own.rule.sensor for own in circuit.registers if isinstance(own.rule, Change)] == [1]
    assert exported_luts(circuit, COUNTED[0], planned=True) <= result.luts <= 150
    seen, state, starts, errors = env.reset(), None, None, []
    for _ in range(20):
        actions, state = circuit.predict(seen, state, starts)
        errors.append(actions - Damper().predict(seen)[0])
        seen, _, starts, _ = env.step(actions)
    assert np.std(errors[1:]) < 0.5  # A constant action errs by about 2.


@given(st.integers(0, 2**32 - 1), st.integers(1, 18), st.booleans(), st.sampled_from([1, -1]))
def test_a_code_covers_its_range_and_is_bits_of_its_word(seed, bits, signed, sign):
    rng = np.random.default_rng(seed)
    scale = sign * 10 ** rng.uniform(-6, 3)
    word = Grid(bits, signed, scale, rng.uniform(-1, 1) * scale * 2**bits)
    first = int(rng.integers(word.lowest, word.highest + 1))
    words = np.arange(first, min(first + int(2 ** rng.uniform(0, bits)), word.highest) + 1)[::sign]
    values = word.value(words).astype(np.float32)
    cut = Cut.slice(0, values[0], values[-1], word)
    keys = words - word.lowest if sign > 0 else word.highest - words
    codes = Codes([cut])
    np.testing.assert_array_equal(codes(values[:, None])[:, 0] >> codes.idle[0], (keys >> cut.exponent) - cut.base)
    # A LUT for each bit that saturates, and a short comparator for each end.
    assert Prices("7-series").code(on_word(cut, word))[0] <= cut.bits + 10
