import subprocess
import sys
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

from gym_devilstick.registration import TASKS

ROOT = Path(__file__).parent.parent
PROPELLER, ROBUST, SPIN_UP, ROUGH = IDS = (
    "DevilStickPropeller-v0",
    "DevilStickPropellerRobust-v0",
    "DevilStickSpinUp-v0",
    "DevilStickPropellerRough-v0",
)
BACK_AND_FORTH = "DevilStickBackAndForth-v0"
ROUTINE = "DevilStickRoutine-v0"
ALL_IDEAL_IDS = tuple(record.id for record in TASKS.values() if record.is_ideal)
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
