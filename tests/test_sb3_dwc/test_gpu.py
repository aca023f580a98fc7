"""The GPU's kernels and updates, on the strict stand-in for a card that `simulated_card` describes."""

import copy
import functools
import gc
import re
import subprocess
import sys
import types
from unittest import mock

import numpy as np
import pytest

if sys.platform != "linux":
    pytest.skip("Triton is made for Linux only.", allow_module_level=True)

import torch as th
import triton
from gymnasium import spaces
from policy_tools import ALGORITHMS, SampledEnv, act, assert_exports_exactly, observations, small
from simulated_card import Graph, SimulatedCard
from stable_baselines3 import A2C, PPO, SAC, TD3
from triton.backends.compiler import GPUTarget
from triton.runtime.jit import JITFunction

from benchmarks import gpu as benchmark
from sb3_dwc import controller as controller_module, devices, gpu
from sb3_dwc.fused import conditions
from sb3_dwc.fused.plan import find_update
from sb3_dwc.gpu import adam, backward, forward, gaussian, graph, linear, network, sums, update
from sb3_dwc.refinement import update as refinement

TINY = {"lut_layers": [4, 4], "lut_inputs": 2, "thermometer_bits": 3, "thermometer_span": 1, "net_arch": [8]}
TINIER = TINY | {"lut_layers": [4], "n_critics": 1}


@pytest.fixture
def wary_card():
    with SimulatedCard().installed() as card:
        yield card


@pytest.fixture
def card(wary_card, monkeypatch):
    """Without the kernels' first trials, which take long in the interpreter."""
    for module, name in (controller_module, "trust"), (update, "trust"), (update, "trust_floats"):
        monkeypatch.setattr(module, name, lambda _: None)
    return wary_card


def our_waits(card):
    return [place for place in card.waits if re.search(r"/sb3_dwc/.*\.py", place) and "site-packages" not in place]


def assert_same_state(ours, theirs):
    """All weights, wiring, statistics and optimisers' states."""

    def leaves(model):
        normalizer, state = model.policy.controller.normalizer, model.get_parameters()
        state["policy"] = {name: value for name, value in state["policy"].items() if "_extra_state" not in name}
        optimizers = {name: own["state"] for name, own in state.items() if "optimizer" in name}
        statistics = normalizer.get_extra_state().view(th.float64)
        return th.utils._pytree.tree_map(th.Tensor.cpu, [state["policy"], optimizers, statistics])

    th.testing.assert_close(leaves(ours), leaves(theirs), atol=1e-4, rtol=1e-3)
    assert ours.policy.refit_interval or benchmark.gradient_distance(ours, theirs) < 1e-3


@pytest.mark.parametrize("seed", range(12))
def test_gpu_kernels_give_the_definitions_outputs_and_gradients(card, seed):
    samples = int(np.random.default_rng(seed).integers(1, 200))
    assert benchmark.kernel_error(seed, widest=20 if seed else 200, samples=samples) <= 1e-5
    assert {"_encode", "_look_up", "_count", "_to_tables"} <= set(card.launches)


@pytest.mark.parametrize("seed", range(3))
def test_gpu_float_kernels_give_torchs_results(card, seed):
    assert benchmark.float_kernel_error(seed, widest=70, most_samples=70 if seed else 600) <= 1e-5


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_gpu_updates_equal_the_cpus_never_wait_and_export_exactly(card, algorithm):
    options = TINY | {"sums": 2} if algorithm in (SAC, TD3, PPO) else TINY
    ours, theirs = (benchmark.briefly_trained(algorithm, device, 3, **options) for device in ("cuda", "cpu"))
    assert_same_state(ours, theirs)
    benchmark.check_export(ours, 100)
    if algorithm is not SAC:  # SB3's own code waits, to upload each batch and to log its losses.
        card.waits.clear()
        card.launches.clear()
        ours.policy.controller.updates.fill_(99)  # Candidates are due to be replaced.
        ours.train(*[] if algorithm in (PPO, A2C) else [3, 16])
        assert ours.policy.controller.updates >= 100 and card.waits and not our_waits(card)
    assert "_to_pins" in card.launches


@pytest.mark.filterwarnings("ignore:`n_steps=2` is ignored")
def test_gpu_graphs_follow_schedules_targets_candidates_loading_and_saving(card, tmp_path):
    options = TINIER | {"sums": 2, "actor_delay": 2, "critic_weight_decay": 2, "wiring_inertia": 1}
    settings = {"train_freq": 2, "gradient_steps": 4, "target_update_interval": 3, "tau": 0.3, "n_steps": 2}
    models = []
    for device in "cpu", "cuda":
        model = small(SAC, None, options, device=device, learning_rate=lambda left: 0.02 * left + 1e-3, **settings)
        model.actor.step_hooks.redraw_interval = 3
        benchmark.calm(model)
        model.policy.load_state_dict(model.policy.state_dict())  # The first load adds attributes, and so a capture.
        model.learn(18).save(tmp_path / device)
        early = copy.deepcopy(model.policy.state_dict())
        model.policy.controller.sums.steps.zero_()  # The next steps all fit the sums.
        model.train(1, model.batch_size)
        captured, model.target_entropy, model.tau = len(card.graphs), 1.0, 0.1
        model.policy.load_state_dict(early)
        card.waits.clear()
        model.train(4, model.batch_size)
        assert len(card.graphs) == captured and not card.waits
        models.append(model.learn(2, reset_num_timesteps=False))
    assert card.replays > 15
    assert_same_state(*reversed(models))
    assert dict(models[1].logger.name_to_value) == pytest.approx(dict(models[0].logger.name_to_value), rel=1e-3)

    settings = {"learning_starts": 0, "gradient_steps": 1}
    swapped = [("cpu", "cuda"), ("cuda", "cpu")]
    assert_same_state(*[SAC.load(tmp_path / a, SampledEnv(), b, **settings).learn(2) for a, b in swapped])
    del model, models
    gc.collect()
    assert not any(reference() for reference in card.graphs)


def mixed_observations():
    return SampledEnv(spaces.Dict({"a": spaces.Box(-1, 1, (2,), np.float64), "b": spaces.Discrete(3)}))


@pytest.mark.parametrize(
    "case",
    [
        {"env": mixed_observations, "options": {"sums": [{0: 1, 1: -1}], "wiring": "dense"}, "ent_coef": 0.2},
        {"options": {"sums": benchmark.DESIGN, "refit_interval": 4, "net_arch": [8, 8]}},
    ],
    ids=["dict observations", "a student"],
)
def test_gpu_graphs_equal_the_cpus_update(card, case, monkeypatch):
    monkeypatch.setattr(refinement, "_LEAST_STATES", 16)
    settings = {"train_freq": 16, "gradient_steps": 4, "learning_starts": 15} | case
    env, options = settings.pop("env", SampledEnv), TINIER | settings.pop("options")
    models = [small(SAC, env(), options, device=device, **settings).learn(16) for device in ("cuda", "cpu")]
    assert card.replays >= 2
    assert_same_state(*models)


@pytest.mark.parametrize("algorithm", [SAC, PPO])
def test_gpu_without_triton_runs_plain_torch(card, algorithm, monkeypatch, tmp_path):
    for module in gpu, conditions:
        monkeypatch.setattr(module, "has_triton", lambda: False)
    env = SampledEnv(action_space=spaces.MultiDiscrete([2, 3])) if algorithm is PPO else SampledEnv()
    options = TINY | {"sums": benchmark.DESIGN if algorithm is PPO else 2}
    ours, theirs = (small(algorithm, env, options, device=device).learn(15) for device in ("cuda", "cpu"))
    assert_same_state(ours, theirs)
    assert_exports_exactly(ours, tmp_path)
    card.waits.clear()
    ours.train(*[] if algorithm is PPO else [2, 16])
    assert not card.launches and not our_waits(card)
    batch, actions = observations(ours), act(ours, observations(ours))
    np.testing.assert_array_equal(act(ours.policy.to("cpu"), batch), actions)


@pytest.mark.parametrize(
    ("algorithm", "stored", "message"),
    [
        (SAC, "rewards", "loss is NaN.*stored reward"),
        (SAC, "observations", "obs_0 was NaN"),
        (TD3, "rewards", "gradient"),
    ],
)
def test_gpu_training_stops_at_a_nan_with_a_sound_controller(card, algorithm, stored, message):
    model = small(algorithm, None, TINIER, device="cuda").learn(12)
    getattr(model.replay_buffer, stored)[:] = np.nan
    before = copy.deepcopy(dict(model.actor.named_parameters()))
    with pytest.raises(ValueError, match=message):
        model.learn(5, reset_num_timesteps=False)
    assert model.num_timesteps <= 14
    th.testing.assert_close(dict(model.actor.named_parameters()), before)
    assert model.policy.controller.normalizer.mean.isfinite().all()


@pytest.mark.parametrize(
    ("owner", "name", "fault", "message"),
    [
        (network, "popcount", lambda *given: forward.popcount(*given) + 1, "outputs differ.*kernels=False"),
        (network, "to_tables", lambda *given: given[-1].zero_(), "gradients differ.*kernels=False"),
        (adam, "launch", lambda *_: None, "step.*results differ.*fused_update=False"),
        (Graph, "replay", lambda _: None, "replay differs.*fused_update=False"),
    ],
    ids=["forward", "backward", "Adam", "graph"],
)
def test_gpu_faults_stop_the_first_use_with_a_remedy(wary_card, monkeypatch, owner, name, fault, message):
    monkeypatch.setattr(owner, name, fault)
    monkeypatch.setattr(graph, "_EAGER_CALLS", 0)
    with pytest.raises(RuntimeError, match=message):
        small(SAC, None, TINIER | {"sums": 2}, device="cuda").learn(13)


@pytest.mark.parametrize("fault", [None, "old card", "no compiler"])
def test_gpu_auto_takes_a_card_only_if_its_kernels_work(card, fault, monkeypatch, tmp_path):
    monkeypatch.setattr(th.version, "cuda", "13.0")
    monkeypatch.setattr(th.cuda, "get_device_capability", lambda: (7, 5) if fault == "old card" else (8, 6))
    monkeypatch.setattr(devices, "has_usable_card", functools.cache(devices.has_usable_card.__wrapped__))
    if fault == "no compiler":
        monkeypatch.setattr(linear, "launch", mock.Mock(side_effect=FileNotFoundError("gcc")))
    new = small(SAC, None, TINIER).learn(13)
    new.save(tmp_path / "model")
    for model in new, SAC.load(tmp_path / "model", SampledEnv(), learning_starts=0).learn(1):
        assert model.device.type == ("cpu" if fault else "cuda") and find_update(model)
    assert ("_from_loss" in card.launches) == (not fault)


def test_gpu_benchmark_in_a_small_form(card, capsys):
    benchmark.kernels(seeds=1, widest=5, most_samples=5)
    benchmark.algorithms((A2C,), width=1, updates=1, samples=10)
    benchmark.steps([(TINIER, 0.0)], "Pendulum-v1", length=1, rounds=1)
    benchmark.places([(A2C, TINY)], "Pendulum-v1", length=2, rounds=1)
    assert re.search(r"A2C.*exports exactly.*\| 0\.0: missed \|.*\| cpu \|", capsys.readouterr().out, re.DOTALL)


def test_gpu_support_does_not_import_triton_with_the_package():
    subprocess.run([sys.executable, "-c", "import sys, sb3_dwc; sys.exit('triton' in sys.modules)"], check=True)


@pytest.fixture(scope="module")
def launches():
    """Each kernel in each of its forms, with the arguments that training gives it."""
    found = []
    with SimulatedCard().installed(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            JITFunction, "run", lambda kernel, *arguments, **options: found.append((kernel, arguments, options))
        )
        options = {"lut_layers": [4, 4], "sums": 2}
        model = small(SAC, None, options, device="cuda")
        for module, name in (controller_module, "trust"), (update, "trust"), (update, "trust_floats"):
            patch.setattr(module, name, lambda _: None)
        model.learn(4).train(1, 4)
    modules = forward, backward, sums, adam, linear, gaussian
    kernels = {name for module in modules for name, own in vars(module).items() if isinstance(own, JITFunction)}
    assert {kernel.__name__ for kernel, *_ in found} == kernels - {"tile", "pick", "_tanh", "_steps"}
    return found


@pytest.mark.parametrize("capability", [80, 90])
def test_gpu_kernels_compile_with_exact_arithmetic_and_no_spills(launches, capability, monkeypatch, tmp_path):
    driver = types.SimpleNamespace(
        get_current_device=lambda: f"sm_{capability}",
        get_current_stream=lambda _: 0,
        get_current_target=lambda: GPUTarget("cuda", capability, 32),
    )
    monkeypatch.setattr(triton.runtime.driver, "_active", driver)
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    for kernel, arguments, options in launches:
        code = kernel.run(*arguments, **options | {"warmup": True}).asm
        assert f".target sm_{capability}" in code["ptx"]
        if kernel.__name__ in ("_add_terms", "_encode", "_look_up", "_count"):
            assert not re.findall(r"\.ftz|\.approx|\bfma\.|\bdiv\.\w+\.f|tf32", code["ptx"]), kernel.__name__
        (tmp_path / "kernel.cubin").write_bytes(code["cubin"])
        usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", tmp_path / "kernel.cubin"])
        assert b"STACK:0 " in usage, kernel.__name__
