"""Four regulators from public packages, each with a PID to tune, for design.py. Importing this registers them.

They need `pip install pcgym gym-electric-motor`. The plants and the rewards are the packages' own. All four were chosen
before `sb3-dwc design` had run on any of them.
"""

import gymnasium as gym
import numpy as np

STEPS, MOTOR_STEPS = 61, 100


class Process(gym.Wrapper):
    """A pcgym plant whose set points are drawn anew for each third of an episode. All its values are normalised."""

    def __init__(self, goals, **options):
        import pcgym

        flat = {name: np.full(STEPS, np.mean(ends)) for name, ends in goals.items()}
        common = {"N": STEPS, "SP": flat, "normalise_a": True, "normalise_o": True, "noise": True}
        super().__init__(pcgym.make_env(common | options))
        self.goals, self.integrator = goals, None

    def reset(self, *, seed=None, options=None):
        rng, plant = np.random.default_rng(seed), self.env
        plant.SP = {name: np.repeat(rng.uniform(*ends, 3), STEPS // 3 + 1) for name, ends in self.goals.items()}
        plant.env_params["x0"][-len(self.goals) :] = [own[0] for own in plant.SP.values()]
        observation, info = plant.reset()
        # pcgym builds the same integrator at every step, which takes ten times as long as using it.
        engine = plant.int_eng
        self.integrator = self.integrator or engine.discretise_model(engine.casadi_model_func, plant.dt)
        engine.discretise_model = lambda *_: self.integrator
        return observation, info


def ends(low, high):
    return {"low": np.array(low, np.float32), "high": np.array(high, np.float32)}


def reactor():
    """An exothermic tank reactor, clearly nonlinear. The coolant's temperature sets the concentration."""
    spaces = {"o_space": ends([0.7, 300, 0.8], [1, 350, 0.9]), "a_space": ends([295], [302])}
    options = {"tsim": 25, "x0": np.array([0.8, 330, 0.8]), "r_scale": {"Ca": 1e3}, "noise_percentage": 0.001}
    return Process({"Ca": (0.85, 0.9)}, model="cstr", **spaces, **options)


def tanks():
    """Four coupled tanks with square-root outflows. Two pumps set two levels."""
    spaces = {"o_space": ends([0] * 6, [0.6] * 6), "a_space": ends([0.1, 0.1], [10, 10])}
    options = {"tsim": 1000, "x0": np.array([0.141, 0.112, 0.072, 0.42, 0, 0]), "noise_percentage": 0.005}
    goals = {"h3": (0.1, 0.45), "h4": (0.1, 0.4)}
    return Process(goals, model="four_tank", r_scale={"h3": 100, "h4": 100}, **spaces, **options)


def motor(name, states, **options):
    """Breaking the current's limit ends an episode, and costs more than any way of going on."""
    import gym_electric_motor as gem
    from gym_electric_motor.physical_systems.solvers import EulerSolver

    options |= {"ode_solver": EulerSolver(), "reward_function": {"violation_reward": -MOTOR_STEPS}}
    env = gem.make(name, state_filter=states, visualization=(), disable_env_checker=True, **options)
    return gym.wrappers.FlattenObservation(env)


def currents():
    """Two coupled currents of a permanent magnet motor follow wandering set points."""
    from gym_electric_motor.physical_system_wrappers import DqToAbcActionProcessor

    return motor("Cont-CC-PMSM-v0", ["i_sd", "i_sq"], physical_system_wrappers=(DqToAbcActionProcessor.make("PMSM"),))


def speed():
    """The speed of a series DC motor, whose torque is the square of its current, which has a limit."""
    return motor("Cont-SC-SeriesDc-v0", ["omega", "i"], tau=1e-3)


class Loop:
    """A PID for a batch of episodes, with a filtered derivative on the reading, a bias and a feed-forward.

    Its integral stands still while it would push a saturated output further.

    :param tuning: The logarithms of the three gains, the bias, the feed-forward, and the logit of the filter.
    """

    def __init__(self, tuning, sign=1, low=-1.0, high=1.0):
        (self.p, self.i, self.d), (self.bias, self.ahead, smoothing) = sign * np.exp(tuning[:3]), tuning[3:6]
        self.keep, self.low, self.high, self.state = 1 / (1 + np.exp(-smoothing)), low, high, None

    def __call__(self, reading, goal):
        total, slope, last = self.state or (0, 0, reading)
        error, slope = goal - reading, self.keep * slope + (1 - self.keep) * (reading - last)
        rest = self.p * error - self.d * slope + self.bias + self.ahead * goal
        wanted = rest + total + self.i * error
        winds_up = np.where(self.i * error > 0, wanted > self.high, wanted < self.low)
        self.state = total + self.i * error * ~winds_up, slope, reading
        return np.clip(wanted, self.low, self.high)


def reactor_pid(tuning):
    loop = Loop(tuning, sign=-1)
    # The concentration and its set point are normalised differently.
    return lambda seen: np.c_[loop(3 * seen[0], seen[2])]


def tanks_pid(tuning):
    first, second = Loop(tuning[:6]), Loop(tuning[6:])
    return lambda seen: np.c_[first(seen[3], seen[5]), second(seen[2], seen[4])]  # Each pump fills the far tank.


def currents_pid(tuning):
    first, second = Loop(tuning[:6]), Loop(tuning[6:])
    return lambda seen: np.c_[first(seen[0], seen[2]), second(seen[1], seen[3])]


def speed_pid(tuning):
    """A cascade: the speed's loop asks for a current within a tuned limit, and an inner loop drives it."""
    outer, inner = Loop(tuning[:6], low=0.0, high=1 / (1 + np.exp(-tuning[12]))), Loop(tuning[6:12])
    return lambda seen: np.c_[inner(seen[1], outer(seen[0], seen[2]))]


START = [0, -2, -2, 0, 0, 0]
# The PID of each task, and the tuning that its search starts from.
PIDS = {
    "Reactor-v0": (reactor_pid, [-0.5, -1.5, -1, 0, -0.5, 0]),
    "FourTanks-v0": (tanks_pid, [1.5, -1, -1, 0.3, 0.5, 0] * 2),
    "MotorCurrents-v0": (currents_pid, [1.5, -2, -2, 0, 0, 0] * 2),
    "MotorSpeed-v0": (speed_pid, [2, -2, -1, 0, 0.5, 0, *START, 1.5]),
}

gym.register("Reactor-v0", entry_point=reactor, max_episode_steps=STEPS - 1)
gym.register("FourTanks-v0", entry_point=tanks, max_episode_steps=STEPS - 1)
gym.register("MotorCurrents-v0", entry_point=currents, max_episode_steps=MOTOR_STEPS)
gym.register("MotorSpeed-v0", entry_point=speed, max_episode_steps=MOTOR_STEPS)
