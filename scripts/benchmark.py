"""Time every feature, through the interface that the manual shows.

    python scripts/benchmark.py [FILTER]                  each row against its peer. All rows take a few minutes
    python scripts/benchmark.py manual                    the rows of docs/performance.md
    python scripts/benchmark.py release FOLDER [FILTER]   this checkout against the release in FOLDER

FILTER is a regular expression, which chooses rows by their section and name, such as "Wrappers.*Freestyle". The script
needs the `render`, `train`, `jax` and `mujoco` extras.
"""

import os
import platform
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache, lru_cache, partial
from importlib.metadata import version
from itertools import cycle, groupby
from pathlib import Path
from typing import NamedTuple

os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "SDL_VIDEODRIVER": "dummy", "MPLBACKEND": "agg"}

import gymnasium as gym
import numpy as np
from tabulate import tabulate

import gym_devilstick
from gym_devilstick import model, wrappers
from gym_devilstick.envs import task_of

TASKS = {
    "Propeller": "DevilStickPropeller-v0",
    "SpinUp": "DevilStickSpinUp-v0",
    "Robust": "DevilStickPropellerRobust-v0",
    "Rough": "DevilStickPropellerRough-v0",
    "BackAndForth": "DevilStickBackAndForth-v0",
    "Routine": "DevilStickRoutine-v0",
    "Freestyle": "DevilStickFreestyle-v0",
    "FreestyleRobust": "DevilStickFreestyleRobust-v0",
    "Contact": "DevilStickPropellerContact-v0",
}
PROPELLER = TASKS["Propeller"]
STEPS = 122
"""A whole episode, and the reset after it."""
BATCHES = (64, 4096)


class Row(NamedTuple):
    """`ours` and `peer` each prepare a timer: a function that does some work, and returns the seconds for one unit."""

    name: str
    ours: Callable
    peer_name: str = ""
    peer: Callable | None = None
    is_in_manual: bool = False


def timer(work, units=1, clock=time.process_time):
    def run():
        began = clock()
        work()
        return (clock() - began) / units

    return run


# Steps


def make(task, size, **arguments):
    env_id = TASKS.get(task, task)
    return gym.make(env_id, **arguments) if size == 1 else gym.make_vec(env_id, size, **arguments)


def stepping(env, actions, clock=time.process_time):
    """Time the replay of `actions` from a seeded reset. The resets after an episode's end count too."""
    is_single = isinstance(env, gym.Env)

    def replay():
        for action in actions:
            result = env.step(action)
            if is_single and (result[2] or result[3]):
                env.reset()

    def run():
        env.reset(seed=0)
        return timer(replay, len(actions), clock)()

    return run


@cache
def kept_up(task, size):
    """Record the observations and the actions of a policy that keeps the stick up. They replay from the same seed."""
    env = make(task, size)
    policy = gym_devilstick.load_policy("ekf-lqr" if task == "Contact" else "apg", env)
    observation, _ = env.reset(seed=0)
    observations, actions, state = [], [], None
    starts = ended = np.zeros(size, bool)
    for _ in range(STEPS):
        action, state = policy.predict(observation, state, starts)
        observations.append(observation)
        actions.append(action)
        observation, _, terminated, truncated, _ = env.step(action)
        if size > 1:  # a vector env begins the next episode one step after an end
            starts, ended = ended, terminated | truncated
        elif starts := terminated or truncated:
            observation, _ = env.reset()
    return observations, actions


def bare(task, size):
    return stepping(make(task, size), kept_up(task, size)[1])


def at_random(task, size, wrap=lambda env: env, clock=time.process_time, **arguments):
    env = wrap(make(task, size, **arguments))
    env.action_space.seed(0)
    return stepping(env, [env.action_space.sample() for _ in range(STEPS)], clock)


def gymnasium_peer(size):
    name, env_id = ("Pendulum", "Pendulum-v1") if size == 1 else ("CartPole", "CartPole-v1")
    return name, partial(at_random, env_id, size)


def envs(size):
    return "1 env" if size == 1 else f"{size} envs"


def in_stable_baselines(make_envs):
    env, (_, actions) = make_envs(), kept_up("Propeller", 64)

    def run():
        env.seed(0)
        env.reset()
        return timer(lambda: [env.step(action) for action in actions], STEPS)()

    return run


def sb3_adapter():
    from gym_devilstick.agents import make_vec_env

    return in_stable_baselines(lambda: make_vec_env(PROPELLER, 64))


def sb3_dummy():
    from stable_baselines3.common.env_util import make_vec_env

    return in_stable_baselines(lambda: make_vec_env(PROPELLER, 64))


def scanning(task, size):
    """Time a compiled `scan` of a whole episode, in float32."""
    import jax

    from gym_devilstick.jax import make as make_in_jax

    env = make_in_jax(TASKS[task])

    def step(states, given):
        observations, states, *rest, _ = jax.vmap(env.step)(given[0], states, given[1])
        return states, (observations, *rest)

    @jax.jit
    def episodes(key, actions):
        keys = jax.random.split(key, (STEPS + 1, size))
        return jax.lax.scan(step, jax.vmap(env.reset)(keys[0])[1], (keys[1:], actions))[1]

    given = jax.random.key(0), jax.device_put(np.array(kept_up(task, size)[1]))
    return timer(lambda: jax.block_until_ready(episodes(*given)), STEPS)


def step_rows():
    for task in TASKS:
        for size in (1,) if task == "Contact" else (1, *BATCHES):
            is_in_manual = task == "Propeller" or (task in ("Rough", "Freestyle") and size == 4096) or task == "Contact"
            yield Row(f"{task}, {envs(size)}", partial(bare, task, size), *gymnasium_peer(size), is_in_manual)
    for size in (1, *BATCHES):
        yield Row(f"Propeller, {envs(size)}, random", partial(at_random, "Propeller", size), *gymnasium_peer(size))
    large = partial(at_random, "Rough", 65536, clock=time.perf_counter)
    yield Row("Rough, 65536 envs, random, 2 threads", partial(large, num_threads=2), "1 thread", large)
    yield Row("make_vec_env, 64 envs", sb3_adapter, "DummyVecEnv", sb3_dummy, True)
    for size in BATCHES:
        ours, peer = partial(scanning, "Propeller", size), partial(bare, "Propeller", size)
        yield Row(f"JAX, {envs(size)}", ours, "bare", peer, size == 4096)


# Wrappers


class Replay:
    """Keeps the stick up inside another wrapper, by playing recorded actions in place of those that it gets."""

    def __init__(self, env, actions):
        super().__init__(env)
        self.actions = cycle(actions)

    def step(self, action):
        return self.env.step(next(self.actions))


class SingleReplay(Replay, gym.Wrapper): ...


class VectorReplay(Replay, gym.vector.VectorWrapper): ...


def wrap(name, env, *arguments, **options):
    return getattr(wrappers, name if isinstance(env, gym.Env) else f"Vector{name}")(env, *arguments, **options)


def orbit_relative(task, size, spin_action=True, history=False):
    _, actions = kept_up(task, size)
    replay = (SingleReplay if size == 1 else VectorReplay)(make(task, size), actions)
    env = wrap("OrbitRelative", replay, spin_action=spin_action)
    return stepping(wrap("History", env) if history else env, actions)


def estimating(task, size):
    """The filter must know the true actions. So these are the corrections that give the recorded ones."""
    env = make(task, size)
    orbit = task_of(env).orbit
    corrections = []
    env.reset(seed=0)
    for action in kept_up(task, size)[1][:30]:
        rows = orbit.nearest(env.unwrapped.state[..., 2])
        corrections.append((action - task_of(env).action_for(orbit.impulses[rows], orbit.offsets[rows])) / 2)
        env.step(action)
    return stepping(wrap("OrbitRelative", env, 2, estimate=True), corrections)


def residual(size):
    env = wrap("Residual", make("Propeller", size), "lqr")
    return stepping(env, np.zeros((STEPS, *env.action_space.shape), np.float32))


def wrapper_rows():
    for size in (1, *BATCHES):
        ours = partial(orbit_relative, "Propeller", size)
        yield Row(f"OrbitRelative, {envs(size)}", ours, *gymnasium_peer(size), True)
        ours = partial(at_random, "Propeller", size, partial(wrap, "OrbitRelative", spin_action=True))
        yield Row(f"OrbitRelative, {envs(size)}, random", ours, *gymnasium_peer(size))
    for task in TASKS:
        for size in (1,) if task == "Contact" else (1, *BATCHES):
            ours, peer = partial(orbit_relative, task, size), partial(bare, task, size)
            is_in_manual = (task, size) in (("Propeller", 1), ("Rough", 64), ("Freestyle", 4096))
            yield Row(f"OrbitRelative, {task}, {envs(size)}", ours, "bare", peer, is_in_manual)
            if size == 1:
                yield Row(f"OrbitRelative, {task}, 1 env, no spin_action", partial(ours, False), "bare", peer)
    for task in ("Propeller", "Rough", "Freestyle"):
        for size in (1, *BATCHES):
            peer = partial(orbit_relative, task, size)
            is_in_manual = (task, size) == ("Propeller", 64)
            yield Row(f"History, {task}, {envs(size)}", partial(peer, history=True), "without", peer, is_in_manual)
    for size in (1, *BATCHES):
        for task in ("Propeller", "Rough"):
            ours, peer = partial(estimating, task, size), partial(bare, task, size)
            yield Row(f"estimate, {task}, {envs(size)}", ours, "bare", peer, (task, size) == ("Rough", 64))
        peer = partial(bare, "Propeller", size)
        yield Row(f"Residual of lqr, {envs(size)}", partial(residual, size), "bare", peer, size == 64)


# Policies


def predicting(name, task, size):
    policy = gym_devilstick.load_policy(name, make(task, 1))
    observations = kept_up(task, size)[0][: 10 if "mpc" in name or size > 1 else 100]

    def predict_all():
        state = None
        for observation in observations:
            _, state = policy.predict(observation, state)

    return timer(predict_all, len(observations))


def calling(function, *arguments, **options):
    """Return what prepares a timer for one call. An argument that is a `partial` is called beforehand."""

    def prepare():
        values = [value() if isinstance(value, partial) else value for value in arguments]
        return timer(lambda: function(*values, **options))

    return prepare


def policy_rows():
    cases = [(name, "Propeller") for name in ("lqr", "icpm", "mpc", "ppo", "apg")]
    cases += [(name, "Rough") for name in ("ekf-lqr", "ekf-mpc", "ppo", "apg")]
    cases += [(name, "Freestyle") for name in ("lqr", "mpc", "ppo", "apg")]
    for name, task in cases:
        for size in (1, 4096):
            is_in_manual = size == 1 and task == "Propeller" and name in ("lqr", "mpc", "ppo")
            ours, peer = partial(predicting, name, task, size), partial(bare, task, size)
            yield Row(f"predict, {name}, {task}, {envs(size)}", ours, "step", peer, is_in_manual)
    for name, task in (("icpm", "Propeller"), ("ppo", "Propeller"), ("lqr", "Freestyle")):
        yield Row(f"load_policy, {name}, {task}", calling(gym_devilstick.load_policy, name, partial(make, task, 1)))


# Evaluation


def plot_basin(source, resolution):
    gym_devilstick.plot_basin("lqr", "basin.png", source, resolution=resolution)


def plot_sensitivity(source, episodes):
    values = [0, 0.01, 0.02]
    gym_devilstick.plot_sensitivity(
        "lqr", "noise.png", source, argument="position_noise", values=values, episodes=episodes
    )


def evaluate(source, episodes, name="lqr", **arguments):
    report = gym_devilstick.evaluate(name, source, episodes=episodes, env_kwargs=arguments or None)
    assert not report.errors


def wrapped_with_patterns(patterns):
    env = gym.wrappers.RecordEpisodeStatistics(make("Freestyle", 1, patterns=patterns))
    evaluate(env, 20, "apg")


@cache
def own_patterns():
    return model.random_patterns(model.Parameters(), 1000, seed=7)


def evaluation_rows():
    sources = {
        "an env": partial(make, "Propeller", 1),
        "a function": lambda **arguments: make("Propeller", 1, **arguments),
    }
    features = (
        (evaluate, "{} episodes", (20, 1000)),
        (plot_basin, "resolution {}", (11, 61)),
        (plot_sensitivity, "{} episodes", (20, 1000)),
    )
    for function, describe, sizes in features:
        for size in sizes:
            for kind, source in sources.items():
                name = f"{function.__name__} with {kind}, {describe.format(size)}"
                is_in_manual = function is evaluate and size == 1000
                yield Row(
                    name, calling(function, source, size), "its id", calling(function, PROPELLER, size), is_in_manual
                )
    ours, peer = calling(wrapped_with_patterns, partial(own_patterns)), calling(wrapped_with_patterns, "train")
    yield Row("evaluate with a wrapper and 1000 patterns", ours, "a set's name", peer)
    for name, task in (("ppo", "Rough"), ("apg", "Freestyle"), ("mpc", "Propeller"), ("mpc", "Routine")):
        for episodes in (20, 1000):
            ours = calling(evaluate, TASKS[task], episodes, name)
            yield Row(
                f"evaluate {name}, {task}, {episodes} episodes",
                ours,
                is_in_manual=(task, episodes) == ("Routine", 1000),
            )
    yield Row("floquet_multipliers", calling(gym_devilstick.floquet_multipliers, "lqr"))
    yield Row("rollout", calling(gym_devilstick.rollout, "lqr"))


# The model and the pictures


def episode(hits):
    return gym_devilstick.rollout("apg", TASKS["Freestyle"], env_kwargs={"max_episode_steps": hits})


def fit_points(count):
    model.fit_pattern(model.Parameters(), positions=np.random.default_rng(0).uniform(-0.3, 0.3, (count, 2)))


def draw(name, *arguments):
    from gym_devilstick import rendering

    getattr(rendering, name)(*arguments)


def rendering_frames(task):
    env = make(task, 1, render_mode="rgb_array")
    env.reset(seed=0)
    return timer(lambda: [env.render() for _ in range(10)], 10)


def picture_rows():
    for count in (2, 8):
        yield Row(f"fit_pattern, {count} points", calling(fit_points, count))
    for count in (10, 300):
        yield Row(f"random_patterns, {count}", calling(model.random_patterns, model.Parameters(), count, seed=7))
    for hits in (6, 120):
        yield Row(f"plan_hands, {hits} hits", calling(lambda run: model.plan_hands(run), partial(episode, hits)))
        yield Row(f"plot_trajectory, {hits} hits", calling(draw, "plot_trajectory", partial(episode, hits), "run.png"))
    for hits in (3, 24):
        yield Row(f"save_video, {hits} hits", calling(draw, "save_video", partial(episode, hits), "run.mp4"))
    yield Row("render", partial(rendering_frames, "Propeller"), "Pendulum", partial(rendering_frames, "Pendulum-v1"))


# New processes

README_PPO = f"""
import torch, gym_devilstick
from stable_baselines3 import PPO
from gym_devilstick.agents import make_vec_env
from gym_devilstick.wrappers import VectorOrbitRelative
torch.set_num_threads(1)
env = make_vec_env("{PROPELLER}", n_envs=64, wrapper=VectorOrbitRelative)
model = PPO("MlpPolicy", env, learning_rate=2e-3, n_steps=32, batch_size=512, gamma=0.8, seed=0)
model.learn(200_000)
gym_devilstick.evaluate([model, "icpm"])
"""
FIRST_STEP = f"""
import gymnasium, gym_devilstick.wrappers
env = {{}}(gymnasium.make_vec("{PROPELLER}", 64))
env.reset(seed=0)
env.step(env.action_space.sample())
"""


def in_new_process(*arguments, has_compiled_code=True):
    def run():
        with tempfile.TemporaryDirectory() as folder:
            variables = os.environ | ({} if has_compiled_code else {"NUMBA_CACHE_DIR": folder})
            began = sum(os.times()[2:4])
            subprocess.run([sys.executable, *arguments], cwd=folder, env=variables, capture_output=True, check=True)
            return sum(os.times()[2:4]) - began

    return lambda: run


def process_rows():
    pendulum = in_new_process("-c", "import gymnasium; gymnasium.make('Pendulum-v1')")
    for task in ("Propeller", "Freestyle"):
        ours = in_new_process("-c", f"import gymnasium, gym_devilstick; gymnasium.make('{TASKS[task]}')")
        yield Row(f"import and gym.make, {task}", ours, "Pendulum", pendulum, task == "Propeller")
    for name, wrapper in (("", ""), (", with OrbitRelative", "gym_devilstick.wrappers.VectorOrbitRelative")):
        ours = in_new_process("-c", FIRST_STEP.format(wrapper), has_compiled_code=False)
        yield Row(f"first compilation{name}", ours, is_in_manual=bool(wrapper))
    yield Row("the README's PPO", in_new_process("-c", README_PPO), is_in_manual=True)
    for algorithm, steps in (("ppo", 50_000), ("sac", 3000), ("apg", 200_000)):
        flags = "--algo", algorithm, "--steps", str(steps), "--out", "run"
        yield Row(
            f"devilstick train, {algorithm}, {steps} steps", in_new_process("-m", "gym_devilstick", "train", *flags)
        )


SECTIONS = {
    "Steps": step_rows,
    "Wrappers": wrapper_rows,
    "Policies": policy_rows,
    "Evaluation": evaluation_rows,
    "The model and the pictures": picture_rows,
    "New processes": process_rows,
}
ROWS = {f"{section}: {row.name}": row for section, rows in SECTIONS.items() for row in rows()}


def measure(*timers):
    """Call the timers in turns, 15 times or for a second. Return their median times, and the median of the ratio.

    The first turn may compile or import something, so it is left out unless it takes long.
    """
    turns = []
    began = time.perf_counter()
    while len(turns) < 16 and time.perf_counter() - began < (10 if len(turns) == 1 else 1):
        turns.append([run() for run in timers])
        if len(turns) == 1 and time.perf_counter() - began < 10:
            began = time.perf_counter()
    turns = turns[1:] or turns
    ratio = f"{statistics.median(turn[0] / turn[1] for turn in turns):.2f}" if len(timers) == 2 else ""
    return [show_time(statistics.median(column)) for column in zip(*turns, strict=True)], ratio


def show_time(seconds):
    unit, scale = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("µs", 1e6)
    return f"{np.format_float_positional(seconds * scale, 3, fractional=False, trim='-')} {unit}"


def against_peer(key):
    row = ROWS[key]
    times, ratio = measure(*(prepare() for prepare in (row.ours, row.peer) if prepare))
    return [row.name, times[0], row.peer_name, ratio]


def start_worker(checkout):
    variables = os.environ | {"PYTHONPATH": str(checkout)}
    command = [sys.executable, SCRIPT, "worker"]
    return subprocess.Popen(command, cwd=START, env=variables, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def serve():
    """For each row that the standard input names, print its time. A release that lacks the feature prints NaN."""
    prepare = lru_cache(maxsize=1)(lambda key: ROWS[key].ours())
    for line in sys.stdin:
        try:
            seconds = prepare(line.strip())()
        except Exception as error:
            print(f"{line.strip()}: {error!r}", file=sys.stderr)
            seconds = np.nan
        print(seconds, flush=True)


def against_release(workers, key):
    def ask(worker):
        print(key, file=worker.stdin, flush=True)
        return float(worker.stdout.readline())

    times, ratio = measure(*(partial(ask, worker) for worker in workers))
    return [ROWS[key].name, *times, ratio]


def print_tables(keys, header, time_row):
    libraries = ", ".join(f"{name} {version(name)}" for name in ("gymnasium", "numpy", "numba"))
    print(f"Measured on {platform.machine()}, with Python {platform.python_version()}, {libraries}.")
    for section, in_section in groupby(keys, lambda key: key.partition(":")[0]):
        rows = [time_row(key) for key in in_section]
        print(f"\n{tabulate(rows, [section.lower(), *header], 'github', disable_numparse=True)}", flush=True)


def main(arguments):
    if arguments == ["worker"]:
        serve()
        return
    header, time_row = ["time", "peer", "time / peer's"], against_peer
    if arguments[:1] == ["release"]:
        workers = [start_worker(checkout) for checkout in (SCRIPT.parent.parent, START / arguments[1])]
        header, time_row = ["this release", "the other", "this / the other"], partial(against_release, workers)
        arguments = arguments[2:]
    if arguments == ["manual"]:
        keys = [key for key, row in ROWS.items() if row.is_in_manual]
    else:
        keys = [key for key in ROWS if re.search(" ".join(arguments), key, re.IGNORECASE)]
    if not keys:
        sys.exit(f"No row matches {' '.join(arguments)!r}. The rows are:\n" + "\n".join(ROWS))
    print_tables(keys, header, time_row)


SCRIPT, START = Path(__file__).resolve(), Path.cwd()

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)  # for the plots and the videos
        main(sys.argv[1:])
        os.chdir(START)
