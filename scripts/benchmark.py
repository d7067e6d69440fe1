"""Measure our speed against Gymnasium's own envs, and our memory: python scripts/benchmark.py

Each pair is timed in turns, in one process on one core, through the public `step`. A ratio is the median over
the turns. It needs the `render` and `train` extras, takes about two minutes, and wants an idle machine.
"""

import os
import platform
import statistics
import subprocess
import sys
import time
from importlib.metadata import version

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv

from gym_devilstick.agents import make_vec_env
from gym_devilstick.baselines import LQR
from gym_devilstick.evaluation.tables import table

ID, TURNS = "DevilStickPropeller-v0", 15
STEPS = 242
"""Two whole episodes with their resets, so that the kept-up workload pays for time-outs too."""


def compare(what, ours, peer, unit):
    """`ours` and `peer` each do some work and return the seconds it took for each unit of it."""
    ours(), peer()
    mine, theirs = np.array([(ours(), peer()) for _ in range(TURNS)]).T
    scale = {"ns": 1e9, "µs": 1e6, "ms": 1e3}[unit.split()[0]]
    times = [f"{np.median(each) * scale:.3g}" for each in (mine, theirs)]
    return [what, unit, *times, f"{np.median(theirs / mine):.1f}×"]


def stepping(reset, step, actions, size=1):
    def run():
        seconds = 0.0
        for _ in range(repeats := max(1, min(8, 4096 // size))):
            reset()
            began = time.perf_counter()
            for action in actions:
                step(action)
            seconds += time.perf_counter() - began
        return seconds / (repeats * len(actions) * size)

    return run


def drive(env):
    """Return a seeded reset, and a step that starts a new episode where the env does not do so itself."""
    if hasattr(env, "step_async") and not isinstance(env, gym.vector.VectorEnv):
        return (lambda: (env.seed(0), env.reset())[1]), env.step

    def step(action):
        result = env.step(action)
        return env.reset() if result[2] or result[3] else result

    return (lambda: env.reset(seed=0)[0]), (step if isinstance(env, gym.Env) else env.step)


def kept_up(env):
    """Record the LQR's actions, which replay exactly from the same seed."""
    (reset, step), policy, actions = drive(env), LQR(env), []
    observation = reset()
    for _ in range(STEPS):
        actions.append(policy.predict(observation)[0])
        observation = step(actions[-1])[0]
    return actions


def at_random(env):
    env.action_space.seed(0)
    return [env.action_space.sample() for _ in range(STEPS)]


def step_rows():
    workloads = {"kept up": kept_up, "random": at_random}
    for name, workload in workloads.items():
        ours, peer = gym.make(ID), gym.make("Pendulum-v1")
        runs = stepping(*drive(ours), workload(ours)), stepping(*drive(peer), at_random(peer))
        yield compare(f"single env, {name}; Pendulum-v1", *runs, "µs a step")
    for name, workload in workloads.items():
        for n in (16, 256, 4096, 65536):
            ours, peer = gym.make_vec(ID, n), gym.make_vec("CartPole-v1", n)
            runs = stepping(*drive(ours), workload(ours), n), stepping(*drive(peer), at_random(peer), n)
            yield compare(f"{n} envs, {name}; vector CartPole-v1", *runs, "ns an env step")
    ours, peer = make_vec_env(ID, 64), DummyVecEnv([lambda: gym.make(ID)] * 64)
    for name, actions in {"kept up": kept_up(ours), "random": at_random(gym.make_vec(ID, 64))}.items():
        runs = (stepping(*drive(env), actions[:121], 4096) for env in (ours, peer))
        scaled = [lambda run=run: run() * 4096 for run in runs]
        yield compare(f"SB3 adapter, 64 envs, {name}; DummyVecEnv", *scaled, "µs a step")


def drawing(env, actions):
    def run():
        env.reset(seed=0)
        seconds = pixels = 0
        for action in actions[:60]:
            env.step(action)
            began = time.perf_counter()
            frame = env.render()
            seconds, pixels = seconds + time.perf_counter() - began, pixels + frame.size // 3
        return seconds / pixels

    return run


def fresh(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout


def starting(imports, env_id):
    code = f"import time; t = time.perf_counter(); import {imports}; gymnasium.make({env_id!r})"
    return lambda: float(fresh(f"{code}; print(time.perf_counter() - t)"))


SCALING = """
import re, time, gymnasium, numpy, gym_devilstick
def megabytes(field):
    return int(re.search(field + r":\\s+(\\d+)", open("/proc/self/status").read())[1]) * 1024 / 1e6
env = gymnasium.make_vec("{id}", {n})
actions = numpy.random.default_rng(0).random(({n}, 2), "float32") - 0.5
result, resident = env.reset(seed=0), []
for steps in (20, {steps}):
    began = time.perf_counter()
    for _ in range(steps):
        result = env.step(actions)
    resident.append(megabytes("VmRSS"))
print((time.perf_counter() - began) / steps / {n} * 1e9, megabytes("VmHWM"), resident[1] - resident[0])
"""


def scaling_rows():
    for n, steps in ((16, 1_000_000), (250_000, 800), (500_000, 400), (1_000_000, 200)):
        runs = [map(float, fresh(SCALING.format(id=ID, n=n, steps=steps)).split()) for _ in range(3)]
        nanoseconds, peak, growth = (statistics.median(column) for column in zip(*runs, strict=True))
        yield [f"{n:,}", f"{steps:,}", f"{nanoseconds:.3g}", f"{peak:.0f}", f"{growth:.1f}"]


def main():
    os.environ["SDL_VIDEODRIVER"] = os.environ["SDL_AUDIODRIVER"] = "dummy"
    if sys.platform == "linux":
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    libraries = ", ".join(f"{name} {version(name)}" for name in ("gymnasium", "numpy", "numba"))
    print(f"{platform.machine()}, Python {platform.python_version()}, {libraries}\n")
    rows = list(step_rows())
    ours, peer = (gym.make(name, render_mode="rgb_array") for name in (ID, "Pendulum-v1"))
    runs = drawing(ours, kept_up(ours)), drawing(peer, at_random(peer))
    rows.append(compare("rgb_array frame; Pendulum-v1", *runs, "ns a pixel"))
    runs = starting("gymnasium, gym_devilstick", ID), starting("gymnasium", "Pendulum-v1")
    rows.append(compare("import and gym.make; Pendulum-v1", *runs, "ms"))
    print(table(["what; peer", "unit", "ours", "peer", "speed ratio"], rows, left=2), "\n", flush=True)
    if sys.platform == "linux":
        print(
            table(
                ["envs", "steps", "ns an env step", "peak of the process, MB", "growth, MB"],
                scaling_rows(),
                left=0,
            )
        )


if __name__ == "__main__":
    main()
