"""Distil a PPO teacher that was trained under VecNormalize. It needs no download."""

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecNormalize

import sb3_dwc


def main() -> None:
    torch.set_num_threads(1)
    task = "Pendulum-v1"
    env = VecNormalize(make_vec_env(task, 16, seed=0), gamma=0.9)
    teacher = PPO("MlpPolicy", env, 2e-3, n_steps=256, batch_size=512, gamma=0.9, seed=0).learn(100_000)
    env.training = env.norm_reward = False
    student = sb3_dwc.distill(teacher, env, minutes=0.5).model
    for name, model, scored in ("teacher", teacher, env), ("student", student, env.venv):
        scored.seed(0)
        print(f"{task}, {name}: {evaluate_policy(model, scored, 96)[0]:.0f}")


if __name__ == "__main__":
    main()
