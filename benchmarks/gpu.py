"""Check DWCs on a CUDA card, and time whole steps of ``SAC.learn`` there against MlpPolicy's and the CPU's.

python benchmarks/gpu.py [kernels algorithms waits learning steps places profile]

It stops at the first check that fails.
"""

import argparse
import copy
import statistics
import time
import warnings
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces
from sb3_contrib import TQC, CrossQ
from stable_baselines3 import A2C, DDPG, PPO, SAC, TD3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.evaluation import evaluate_policy

import hw_export
from sb3_dwc.architecture import WIRINGS, Architecture
from sb3_dwc.controller import Controller
from sb3_dwc.gpu import has_triton
from sb3_dwc.normalizer import Normalizer
from zoo_plugins import recipe

ALGORITHMS = SAC, TQC, CrossQ, TD3, DDPG, PPO, A2C
EXTREMES = [np.nan, np.inf, -np.inf, 0.0, -0.0, 1e-42, -1e-42, 3e38]
DESIGN = {
    "codes": [[0, -3, -20, 6], [1, -127, -9, 5], [2, -2, -30, 7, 0.3, 0.1]],  # The last is on a grid of its own.
    "terms": [[[0, 0, 1], [2, 1, -3]], [[1, 0, 1]], [[2, 0, 5]]],
    "thresholds": [[-40, -25, -10], [9], [100, 150, 200]],
}
SUMS = None, 3, [{0: 1, 2: -0.3}], DESIGN
# The most that a step may take, as a share of MlpPolicy's on the same card.
TARGETS = [
    ({"lut_layers": [1024, 1024]}, 0.35),
    ({"lut_layers": [16384, 16384], "thermometer_bits": 255}, 1.0),
]
PLACES = [
    (recipe, {}),
    (SAC, {"lut_layers": [64], "net_arch": [64, 64]}),
    *((SAC, {"lut_layers": [width] * 2}) for width in (256, 1024, 16384)),
    *((algorithm, {"lut_layers": [width] * 2}) for algorithm in ALGORITHMS[1:] for width in (1024, 4096)),
    *((algorithm, {"lut_layers": [16384] * 2}) for algorithm in (PPO, A2C)),
    *((algorithm, {"lut_layers": [256, 256], "wiring": "dense"}) for algorithm in (TD3, PPO)),
]


def random_controller(seed: int, widest: int) -> Controller:
    """Its kind of sums and of wiring go round with the seed, and its sizes are random."""
    draw, depth = np.random.default_rng(seed), seed % 3 + 1
    th.manual_seed(seed)
    architecture = Architecture(
        lut_layers=draw.integers(1, widest, depth).tolist(),
        lut_inputs=6 - seed % 5,
        thermometer_bits=int(draw.choice([3, 7, 19, 63])),
        wiring=[WIRINGS[(seed // 2 + layer) % 3] for layer in range(depth)],
        candidates=int(draw.integers(2, 12)),
        sums=SUMS[seed % 4],
    )
    sensors = spaces.Dict({"a": spaces.Box(-9, 9, (3,)), "b": spaces.Discrete(3)})
    controller = Controller(Normalizer(sensors), spaces.Box(-1, 1, (int(draw.integers(1, 4)),)), architecture, True)
    controller.normalizer.absorb(draw.normal(0.1, 0.3, (20, 4)).astype(np.float32))
    controller.fit_sums()
    controller.layers[0].tables.data[::2, :2] = th.tensor([0, 1e-42])
    return controller


def kernel_error(seed: int, widest: int, samples: int) -> float:
    """Check the outputs against the definition's. Return the gradients' largest error, relative to their size."""
    plain, results = random_controller(seed, widest), []
    ours = copy.deepcopy(plain).to("cuda")
    for owner in filter(None, (plain.architecture, plain.normalizer, plain.sums)):
        owner.kernels = False
    values, grad = th.randn(samples + len(EXTREMES), 4), th.randn(samples + len(EXTREMES), plain.head.groups)
    values[::3] = values[::3].round()
    values[samples:] = th.tensor(EXTREMES)[:, None]
    for controller, device in (plain, "cpu"), (ours, "cuda"):
        inputs = controller.read(values.to(device))
        counts = controller.popcounts(inputs)
        learnt = [parameter for name, parameter in controller.named_parameters() if not name.startswith("head")]
        results.append([part.cpu() for part in (inputs, counts, *th.autograd.grad(counts, learnt, grad.to(device)))])
    theirs, ours = results
    assert all(map(th.equal, ours[:2], theirs[:2])), f"The outputs differ from the definition's with seed {seed}."
    pairs = zip(ours[2:], theirs[2:], strict=True)
    return max(float((one - other).abs().max() / other.abs().max().clamp(min=1)) for one, other in pairs)


def float_kernel_error(seed: int, widest: int, most_samples: int) -> float:
    from sb3_dwc.gpu.trial import float_error

    sizes = np.random.default_rng(seed).integers(1, [most_samples, widest, widest]).tolist()
    return float_error(th.device("cuda", 0), th.Generator().manual_seed(seed), *sizes)


def calm(model: BaseAlgorithm) -> BaseAlgorithm:
    """A saturated action's log probability hangs on tanh's last bit, in which devices differ."""
    if isinstance(model, SAC):
        model.actor.log_std.bias.data.sub_(1)
    return model


def briefly_trained(algorithm: type, device: str, updates: int, **options: Any) -> BaseAlgorithm:
    if algorithm in (PPO, A2C):
        settings, steps = {"n_steps": 2} | ({"batch_size": 2, "n_epochs": 1} if algorithm is PPO else {}), 2 * updates
    else:
        settings, steps = {"learning_starts": 20, "batch_size": 16, "buffer_size": 100}, 20 + updates
    options = {"net_arch": [8], "log_alpha_init": 1.0, "thermometer_span": 2, **options}
    model = algorithm("DWCPolicy", "Pendulum-v1", policy_kwargs=options, seed=0, device=device, **settings)
    return calm(model).learn(steps)


def gradient_distance(one: BaseAlgorithm, other: BaseAlgorithm) -> float:
    """The largest relative distance between two actors' averages of gradients, as their optimisers hold them."""
    states = (getattr(model, "actor", model.policy).optimizer.state_dict()["state"] for model in (one, other))
    moments = (
        [own.get("exp_avg", own.get("square_avg")).cpu() for _, own in sorted(state.items())] for state in states
    )
    return max(float((a - b).norm() / b.norm().clamp(min=1e-6)) for a, b in zip(*moments, strict=True))


def check_export(model: BaseAlgorithm, samples: int) -> None:
    values = np.random.default_rng(0).normal(size=(samples, *model.observation_space.shape)).astype(np.float32)
    values[: len(EXTREMES)] = np.float32(EXTREMES)[:, None]
    expected = hw_export.load_circuit(model).predict(values)[0]
    np.testing.assert_array_equal(model.predict(values, deterministic=True)[0], expected, "predict is not the circuit")


def kernels(seeds: int = 60, widest: int = 700, most_samples: int = 600) -> None:
    sizes = np.random.default_rng(0).integers(1, most_samples, seeds).tolist()
    error = max(kernel_error(seed, widest, samples) for seed, samples in enumerate(sizes))
    error = max(error, *(float_kernel_error(seed, widest, most_samples) for seed in range(seeds)))
    assert error <= 1e-5, f"The gradients are {error:.1e} from the definition's."
    print(f"Kernels: on {seeds} random shapes the outputs are exact, and the gradients are within {error:.1e}.")


def algorithms(chosen: tuple[type, ...] = ALGORITHMS, width: int = 64, updates: int = 12, samples: int = 5000) -> None:
    for algorithm in chosen:
        options = {"lut_layers": [width, width], "thermometer_bits": 7, "sums": 3}
        ours = briefly_trained(algorithm, "cuda", updates, **options)
        # Only SAC draws the CPU's random numbers.
        device, reference = ("cpu", "the CPU's") if algorithm is SAC else ("cuda", "plain torch's")
        distance = gradient_distance(ours, briefly_trained(algorithm, device, updates, kernels=False, **options))
        assert distance < 0.01, f"{algorithm.__name__}'s gradients are {distance:.1e} from {reference}."
        check_export(ours, samples)
        print(f"{algorithm.__name__}: its gradients are {distance:.1e} from {reference}, and it exports exactly.")


def waits(width: int = 256, updates: int = 200) -> None:
    model = briefly_trained(SAC, "cuda", 5, lut_layers=[width, width], thermometer_bits=7, sums=3)
    th.cuda.set_sync_debug_mode("error")
    try:
        model.train(updates, model.batch_size)
    finally:
        th.cuda.set_sync_debug_mode("default")
    print(f"SAC: {updates} updates never waited for the card.")


def learning(steps: int = 20_000, episodes: int = 20, **changes: Any) -> None:
    for device in "cuda", "cpu":
        model = recipe("Pendulum-v1", seed=0, device=device, **changes).learn(steps)
        print(f"The recipe on {device}: Pendulum returns {evaluate_policy(model, model.env, episodes)[0]:.0f}.")


def made(task: str, options: dict | None, device: str, algorithm: Any = SAC) -> BaseAlgorithm:
    """``options`` of None is MlpPolicy."""
    settings = {PPO: {"n_steps": 128}, A2C: {}}.get(algorithm, {"learning_starts": 300, "buffer_size": 100_000})
    if algorithm is recipe:
        return recipe(task, seed=0, device=device, **settings)
    policy = "MlpPolicy" if options is None else "DWCPolicy"
    return algorithm(policy, task, policy_kwargs=copy.copy(options), seed=0, device=device, **settings)


def warmed_up(model: BaseAlgorithm, steps: int) -> BaseAlgorithm:
    return model.learn(getattr(model, "learning_starts", 0) + steps)


def timed(models: list[BaseAlgorithm], length: int, rounds: int) -> np.ndarray:
    """Milliseconds for a step, as ``[round, model]``. The models take turns."""
    times = np.zeros((rounds, len(models)))
    for turn, index in np.ndindex(times.shape):
        start, first = time.perf_counter(), models[index].num_timesteps
        models[index].learn(length, reset_num_timesteps=False)
        th.cuda.synchronize()
        times[turn, index] = 1000 * (time.perf_counter() - start) / (models[index].num_timesteps - first)
    return times


def steps(targets: list = TARGETS, task: str = "HalfCheetah-v4", length: int = 100, rounds: int = 5) -> None:
    print("\n| Options | DWC, ms | MlpPolicy, ms | Share | Target |\n|---|--:|--:|--:|---|")
    for options, target in targets:
        models = [warmed_up(made(task, own, "cuda"), min(length, 20)) for own in (options, None)]
        times = timed(models, length, rounds)
        check_export(models[0], 100)
        share = statistics.median(times[:, 0] / times[:, 1])
        cells = *(f"{own:.2f}" for own in (*np.median(times, axis=0), share)), f"{target}: "
        print(f"| {options} | {' | '.join(cells)}{'met' if share <= target else 'missed'} |", flush=True)


def places(cases: list = PLACES, task: str = "HalfCheetah-v4", length: int = 20, rounds: int = 3) -> None:
    """Where each algorithm is faster, which is what ``device="auto"`` goes by."""
    print("\n| Algorithm | Options | Card, ms | CPU, ms | Share | Auto takes |\n|---|---|--:|--:|--:|---|")
    for algorithm, options in cases:
        own = length * (20 if algorithm is recipe else 1)  # It updates only every 32 steps.
        models = [warmed_up(made(task, options, device, algorithm), own // 2) for device in ("cuda", "cpu")]
        times, chosen = timed(models, own, rounds), made(task, options, "auto", algorithm).device
        cells = (f"{own:.2f}" for own in (*np.median(times, axis=0), np.median(times[:, 0] / times[:, 1])))
        print(f"| {algorithm.__name__} | {options} | {' | '.join(cells)} | {chosen.type} |", flush=True)


def profile(targets: list = TARGETS, task: str = "HalfCheetah-v4", length: int = 100) -> None:
    for options, _ in targets:
        model = warmed_up(made(task, options, "cuda"), min(length, 20))
        with th.profiler.profile() as profiler:
            model.learn(length, reset_num_timesteps=False)
        print(f"\n{length} steps with {options}:")
        print(profiler.key_averages().table(sort_by="self_device_time_total", row_limit=15))


def main() -> None:
    parts = {part.__name__: part for part in (kernels, algorithms, waits, learning, steps, places, profile)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; all by default")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}: choose from {', '.join(parts)}")
    if not (th.cuda.is_available() and has_triton()):
        parser.error("this needs an NVIDIA card, and torch's CUDA build for Linux, which brings Triton")
    warnings.simplefilter("ignore", DeprecationWarning)
    print(f"{th.cuda.get_device_name()}, torch {th.__version__}, {th.get_num_threads()} threads on the CPU\n")
    for part in chosen:
        parts[part]()


if __name__ == "__main__":
    main()
