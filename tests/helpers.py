import json
import subprocess
import sys
from importlib.resources import files
from pathlib import Path
from unittest import mock

import gymnasium as gym
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import gym_devilstick
from gym_devilstick.agents import train

ROOT = Path(__file__).parent.parent
PROPELLER, ROBUST, SPIN_UP, ROUGH = IDS = (
    "DevilStickPropeller-v0",
    "DevilStickPropellerRobust-v0",
    "DevilStickSpinUp-v0",
    "DevilStickPropellerRough-v0",
)
BACK_AND_FORTH = "DevilStickBackAndForth-v0"
ROUTINE = "DevilStickRoutine-v0"
CONTACT = "DevilStickPropellerContact-v0"
ALL_IDEAL_IDS = tuple(
    name for name, spec in gym.registry.items() if name.startswith("DevilStick") and spec.vector_entry_point
)
CONTROLLER_NAMES = ("dvhc", "icpm", "lqr", "adaptive-lqr", "mpc", "ekf-lqr", "ekf-mpc", "oracle")
PRETRAINED = files(gym_devilstick) / "policies" / "pretrained"
VALIDATION_SEED = 4_000_000_007  # of the episodes that choose the best policy of a run

# Indices into a state, which is (hx, hy, θ, vx, vy, ω).
THETA = 2
VELOCITY = slice(3, 5)
REDUCED = [0, 1, 3, 4, 5]

PATTERNS = ("back-and-forth", "flip", "propeller", "fast-propeller", "reverse-propeller")
ELLIPSE = {
    "angles": np.radians(np.arange(0, 361, 60)).round(4).tolist(),
    "positions": [[1.3 * np.sin(theta), -0.7 * np.cos(theta)] for theta in np.radians(np.arange(0, 360, 60))],
    "speed": 9,
}
PAPER_START = [0.4, -1.2, 0.0, 6.1, -6.0, 9.0]

# Hyperparameters with which all twenty stages of a run take a few seconds.
TINY = {
    "ppo": {"n_envs": 4, "n_steps": 8, "batch_size": 32, "n_epochs": 1, "net_arch": [8]},
    "sac": {"n_envs": 4, "learning_starts": 16, "batch_size": 8, "gradient_steps": 1, "net_arch": [8]},
    "apg": {"n_envs": 4, "n_steps": 8, "net_arch": [8]},
}
SHORT = {"max_episode_steps": 8}


class Colour:
    """The colours by which the tests find things in a frame."""

    BACKGROUND = (252, 252, 250)
    DARK = (33, 41, 54)
    GREY = (100, 110, 124)
    HEAD = (245, 158, 11)
    TAIL = (14, 116, 190)
    ARROW = (5, 150, 105)
    DROP = (214, 40, 40)
    HAND = (201, 138, 75)
    OFF_TARGET = (194, 98, 10)
    SHIRT = (216, 225, 236)
    TROUSERS = (203, 211, 223)
    HAND_STICK_TIP = (150, 92, 38)


def tiny_flags(algo="ppo"):
    return ["--set=max_episode_steps=8", *(f"--hyper={name}={value}" for name, value in TINY[algo].items())]


def play(env, policy, steps=120, seed=0, state=None):
    """Return the infos of one episode, the reset's first, each with its reward and observation added."""
    obs, info = env.reset(seed=seed, options={"state": state})
    infos, memory = [{**info, "reward": 0.0, "obs": obs}], None
    for _ in range(steps):
        action, memory = policy.predict(obs, memory)
        obs, reward, terminated, truncated, info = env.step(action)
        infos.append({**info, "reward": reward, "obs": obs, "action": action})
        if terminated or truncated:
            break
    return infos


def flown(state, impulse, offset, mass=0.1, inertia=0.1 * 0.25 / 12, gravity=9.81, turn=np.pi / 3):
    """Return the state after a turn, by Newton's laws and an ODE solver."""
    normal = np.array([-np.sin(state[2]), np.cos(state[2])])
    struck = np.add(state, [0, 0, 0, *(impulse * normal / mass), impulse * offset / inertia])

    def turned(_, y):
        return y[2] - state[2] - turn

    return solve_ivp(lambda _, y: [*y[3:], 0, -gravity, 0], (0, 2), struck, events=turned, rtol=1e-11).y_events[0][0]


def python(code, *arguments, without=(), **options):
    """Run `code` in a fresh interpreter in which the modules `without` seem not to be installed."""
    hide = f"""
import sys
from importlib.machinery import PathFinder
find = PathFinder.find_spec
PathFinder.find_spec = lambda name, *rest: None if name in {list(without)!r} else find(name, *rest)
"""
    command = [sys.executable, "-c", hide + code, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=280, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def same_arrays(first, second, but=None):
    with np.load(first) as a, np.load(second) as b:
        return set(a) == set(b) and all(np.array_equal(a[key], b[key]) for key in a if key != but)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def read_config(run):
    return json.loads((run / "config.json").read_bytes())


def read_progress(run):
    return json.loads((run / "progress.json").read_bytes())


def best_evaluation(run):
    return max(read_progress(run)["evaluations"], key=lambda evaluation: evaluation["return"])


def start_run(out, *arguments, **options):
    """Call `train`, interrupt it as soon as it has written config.json, and return what that holds."""
    replace = Path.replace

    def replace_and_interrupt(source, target):
        replace(source, target)
        if Path(target).name == "config.json":
            raise KeyboardInterrupt

    with mock.patch.object(Path, "replace", replace_and_interrupt), pytest.raises(KeyboardInterrupt):
        train(out, *arguments, progress_bar=False, **options)
    return read_config(out)
