"""Measure our speed against Gymnasium's own envs, and our memory.

    python scripts/benchmark.py                  the envs. It takes about five minutes
    python scripts/benchmark.py threads          the vector env with one thread and with two
    python scripts/benchmark.py learners         the time to train each algorithm
    python scripts/benchmark.py release FOLDER   this checkout against another release, which is checked out in FOLDER
    python scripts/benchmark.py contact          the contact task. It needs the `mujoco` extra
    python scripts/benchmark.py freestyle        Freestyle against Routine

We and the peer are timed in turns, on one core, through the public `step`. A ratio is the median over the turns. The
script needs the `render`, `train` and `jax` extras. Run it on an idle machine.
"""

import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from importlib.metadata import version
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from gym_devilstick import evaluate, load_policy
from gym_devilstick.agents import make_vec_env
from gym_devilstick.agents.training.run_folder import Progress
from gym_devilstick.evaluation import Wrapped
from gym_devilstick.evaluation.tables import markdown_table
from gym_devilstick.registration import BACK_AND_FORTH, CONTACT, FREESTYLE, ROBUST, ROUGH, ROUTINE, SHORT_NAMES
from gym_devilstick.wrappers import OrbitRelative

ID, TURNS = "DevilStickPropeller-v0", 15
STEPS = 242
"""Two whole episodes with their resets, so that the kept-up workload pays for time-outs too."""


def compare(what, against, ours, peer, unit):
    """`ours` and `peer` each do some work and return the seconds it took for each unit of it."""
    ours(), peer()
    mine, theirs = np.array([(ours(), peer()) for _ in range(TURNS)]).T
    scale = {"ns": 1e9, "ms": 1e3}[unit.split()[0]]
    medians = scale * np.median([mine, theirs], axis=1)
    times = [np.format_float_positional(each, 3, fractional=False, trim="-") for each in medians]
    return [what, against, unit, *times, f"{np.median(theirs / mine):.2f}×"]


def stepping(env, actions):
    """Time the replay of `actions` from a seeded reset, for each env step. Later resets count too."""
    (reset, step), size = drive(env), getattr(env, "num_envs", 1)

    def run():
        seconds = 0.0
        for _ in range(repeats := max(1, min(8, 256 // size))):
            reset()
            began = time.perf_counter()
            for action in actions:
                step(action)
            seconds += time.perf_counter() - began
        return seconds / (repeats * len(actions) * size)

    return run


def stepping_alone(env, actions, clock=time.perf_counter):
    """Time a single env's `step` calls, without the `reset` calls between episodes."""

    def run():
        env.reset(seed=0)
        seconds = 0.0
        for action in actions * 8:
            began = clock()
            result = env.step(action)
            seconds += clock() - began
            if result[2] or result[3]:
                env.reset()
        return seconds / (8 * len(actions))

    return run


def drive(env):
    """Return a seeded reset, and a step that starts a new episode where the env does not do so itself."""
    if isinstance(env, VecEnv):
        return (lambda: (env.seed(0), env.reset())[1]), env.step

    def step(action):
        result = env.step(action)
        return env.reset() if result[2] or result[3] else result

    return (lambda: env.reset(seed=0)[0]), (step if isinstance(env, gym.Env) else env.step)


def kept_up(env, name="lqr"):
    """Record a controller's actions, which replay exactly from the same seed."""
    (reset, step), policy, actions = drive(env), load_policy(name, env), []
    observation, memory, ended, starts = reset(), None, False, None
    for _ in range(STEPS):
        action, memory = policy.predict(observation, memory, starts)
        actions.append(action)
        observation, *rest = step(action)
        if memory is None:
            continue
        if isinstance(env, gym.Env):  # `drive` has reset it if its episode has ended
            starts = len(rest) == 1
        else:  # a vector env begins the next episode one step after an end
            starts = ended
            ended = rest[1] | rest[2]
    return actions


def at_random(env):
    env.action_space.seed(0)
    return [env.action_space.sample() for _ in range(STEPS)]


def step_rows():
    ours, peer = gym.make(ID), gym.make("Pendulum-v1")
    for name, timer, workload in (
        ("kept up", stepping, kept_up),
        ("random", stepping_alone, at_random),
        ("random, with its resets", stepping, at_random),
    ):
        runs = timer(ours, workload(ours)), timer(peer, at_random(peer))
        yield compare(f"single env, {name}", "Pendulum-v1", *runs, "ns a step")
    rough = gym.make(ROUGH)
    runs = stepping_alone(rough, kept_up(rough, "ekf-lqr")), stepping_alone(peer, at_random(peer))
    yield compare("Rough, single env, kept up", "Pendulum-v1", *runs, "ns a step")
    for name, workload in (("kept up", kept_up), ("random", at_random)):
        for n in (16, 256, 4096, 65536):
            ours, peer = gym.make_vec(ID, n), gym.make_vec("CartPole-v1", n)
            runs = stepping(ours, workload(ours)), stepping(peer, at_random(peer))
            yield compare(f"{n} envs, {name}", "vector CartPole-v1", *runs, "ns a step")
    for env_id in (ROBUST, ROUGH):
        for n in (256, 4096):
            ours, peer = gym.make_vec(env_id, n), gym.make_vec("CartPole-v1", n)
            runs = stepping(ours, kept_up(ours, "ekf-lqr")), stepping(peer, at_random(peer))
            yield compare(f"{SHORT_NAMES[env_id].title()}, {n} envs, kept up", "vector CartPole-v1", *runs, "ns a step")
    for env_id, policy in ((BACK_AND_FORTH, "lqr"), (ROUTINE, "apg")):
        ours, peer = gym.make_vec(env_id, 4096), gym.make_vec(ID, 4096)
        runs = stepping(ours, kept_up(ours, policy)), stepping(peer, kept_up(peer))
        yield compare(f"{SHORT_NAMES[env_id].capitalize()}, 4096 envs, kept up", "Propeller", *runs, "ns a step")
    monitored, peer = make_vec_env(ID, 64), DummyVecEnv([lambda: gym.make(ID)] * 64)
    for name, actions in (("kept up", kept_up(monitored)), ("random", at_random(gym.make_vec(ID, 64)))):
        for what, ours in (("SB3 adapter", monitored.unwrapped), ("the same in VecMonitor", monitored)):
            runs = stepping(ours, actions[:120]), stepping(peer, actions[:120])
            yield compare(f"{what}, 64 envs, {name}", "our envs in DummyVecEnv", *runs, "ns a step")


def wrapped_rows():
    """Time `evaluate` for the pretrained PPO's network behind `OrbitRelative`, as another library would give it."""
    network = load_policy("ppo", gym.make(ID)).agent

    def evaluating(policy):
        def run():
            began = time.perf_counter()
            evaluate(policy, ID, episodes=200)
            return time.perf_counter() - began

        return run

    wrapped = Wrapped(SimpleNamespace(predict=network), lambda env: OrbitRelative(env, 1))
    what = "evaluate with Wrapped, 200 episodes"
    yield compare(what, "evaluate with lqr", evaluating(wrapped), evaluating("lqr"), "ms")


def scanning(env_id, actions):
    """Time a reset and a compiled `scan` of `actions`, in float32. JAX's work does not depend on what sticks do."""
    import jax

    from gym_devilstick.jax import make

    env, (steps, size, _) = make(env_id), actions.shape

    @jax.jit
    def episodes(key, actions):
        def step(states, given):
            observations, states, *rest, _ = jax.vmap(env.step)(given[0], states, given[1])
            return states, (observations, *rest)

        keys = jax.random.split(key, (steps + 1, size))
        return jax.lax.scan(step, jax.vmap(env.reset)(keys[0])[1], (keys[1:], actions))[1]

    def run(given=(jax.random.key(0), jax.device_put(actions))):  # noqa: B008
        began = time.perf_counter()
        jax.block_until_ready(episodes(*given))
        return (time.perf_counter() - began) / (steps * size)

    return run


def jax_rows():
    for env_id in (ID, ROUGH):
        peer = gym.make_vec(env_id, 4096)
        actions = kept_up(peer, "ekf-lqr")[:120]
        runs = scanning(env_id, np.array(actions)), stepping(peer, actions)
        yield compare(f"JAX under scan, {SHORT_NAMES[env_id].title()}, 4096 envs", "our vector env", *runs, "ns a step")


def learner_rows():
    """Time `devilstick train` on Propeller, each run in a new process."""
    ppo = None
    for algo, seed in (("ppo", 0), ("apg", 0), ("sac", 0)):
        with tempfile.TemporaryDirectory() as folder:
            began, flags = time.perf_counter(), ["--algo", algo, "--seed", str(seed), "--out", folder]
            subprocess.run([sys.executable, "-m", "gym_devilstick", "train", *flags], capture_output=True, check=True)
            seconds, stages = time.perf_counter() - began, Progress.load(Path(folder)).evaluations
            score = evaluate({algo: folder}, seed=20250821).returns[algo].mean()
        spare = [stages[-1]["seconds"] - stage["seconds"] for stage in stages if stage["return"] >= 118.5]
        ppo = ppo or seconds
        yield [
            algo,
            str(seed),
            f"{seconds - spare[0]:.0f}" if spare else "-",
            f"{seconds:.0f}",
            f"{seconds / ppo:.2f}",
            f"{score:.2f}",
        ]


VECTOR_RATIO = """
import statistics, time, gymnasium, numpy, gym_devilstick
def seconds(env, actions):
    began = time.perf_counter()
    for action in actions:
        env.step(action)
    return time.perf_counter() - began
for env_id, size in {cases}:
    runs = []
    for env in gymnasium.make_vec("CartPole-v1", size), gymnasium.make_vec(env_id, size):
        env.reset(seed=0)
        env.action_space.seed(0)
        runs.append((env, [env.action_space.sample() for _ in range(200)]))
    print(statistics.median(seconds(*runs[0]) / seconds(*runs[1]) for _ in range(15)))
"""


def thread_rows():
    for env_id, n in ((ROUGH, 4096), (ROUGH, 16384), (ROUGH, 65536), (ID, 4096), (ID, 32768), (ID, 65536)):
        one, two = (gym.make_vec(env_id, n, num_threads=threads) for threads in (1, 2))
        peer = gym.make_vec("CartPole-v1", n)
        actions = at_random(one)[:100]
        runs = stepping(one, actions), stepping(two, actions), stepping(peer, at_random(peer)[:100])
        one_core, two_cores, peers = np.array([[run() for run in runs] for _ in range(TURNS + 1)])[1:].T
        ratios = [np.median(ratio) for ratio in (peers / one_core, peers / two_cores, one_core / two_cores)]
        yield [SHORT_NAMES[env_id].title(), f"{n:,}", *(f"{ratio:.2f}×" for ratio in ratios)]


def run_in(checkout, *arguments, **variables):
    """Run Python with the package in `checkout`, and return what it prints."""
    environment = os.environ | {"PYTHONPATH": str(checkout)} | variables
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=checkout, env=environment, capture_output=True, text=True, check=True).stdout


def cold_training_seconds(checkout):
    """Time the whole default `devilstick train`, in a new process that has no compiled code in its cache."""
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        run_in(checkout, "-m", "gym_devilstick", "train", "--out", f"{folder}/run", NUMBA_CACHE_DIR=f"{folder}/cache")
        return time.perf_counter() - began


def release_rows(other):
    checkouts = [Path(__file__).resolve().parent.parent, Path(other).resolve()]
    ours, theirs = (cold_training_seconds(checkout) for checkout in checkouts)
    yield ["devilstick train from a cold start, in s", f"{ours:.0f}", f"{theirs:.0f}", f"{ours / theirs:.2f}"]

    cases = [(env_id, size) for env_id in (ID, ROUGH) for size in (16, 256, 4096)]
    code = VECTOR_RATIO.format(cases=cases)
    turns = [[run_in(checkout, "-c", code).split() for checkout in checkouts] for _ in range(3)]
    ratios = np.median(np.array(turns, float), axis=0)
    for (env_id, size), ours, theirs in zip(cases, *ratios, strict=True):
        what = f"{SHORT_NAMES[env_id].title()}, {size} envs, random: speed over vector CartPole's"
        yield [what, f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.2f}"]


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


def freestyle_rows():
    ours, peer = gym.make_vec(FREESTYLE, 4096), gym.make_vec(ROUTINE, 4096)
    runs = stepping(ours, kept_up(ours, "apg")), stepping(peer, kept_up(peer, "apg"))
    yield compare("4096 envs, kept up", "Routine", *runs, "ns a step")
    runs = starting("gymnasium, gym_devilstick", FREESTYLE), starting("gymnasium, gym_devilstick", ID)
    yield compare("import and gym.make", "Propeller", *runs, "ms")

    def evaluating(env_id):
        began = time.perf_counter()
        evaluate("mpc", env_id, episodes=100)
        return time.perf_counter() - began

    ours, peer = evaluating(FREESTYLE), evaluating(ROUTINE)
    yield ["evaluate with mpc, 100 episodes, once", "Routine", "s", f"{ours:.1f}", f"{peer:.1f}", f"{peer / ours:.2f}×"]


def print_freestyle_table():
    print(markdown_table(["what", "peer", "unit", "ours", "peer's", "speed ratio"], freestyle_rows(), left=3))
    if sys.platform == "linux":
        _, peak, _ = map(float, fresh(SCALING.format(id=FREESTYLE, n=4096, steps=1000)).split())
        print(f"\nWith 4096 envs, the peak memory of the whole process is {peak:.0f} MB.")


def contact_step_rows():
    """Use the process's CPU time, which other work on the machine changes less than it changes the wall time."""
    ours = gym.make(CONTACT)
    time_ours = stepping_alone(ours, kept_up(ours), time.process_time)
    for peer_id in ("InvertedPendulum-v5", "Hopper-v5"):
        peer = gym.make(peer_id)
        time_peer = stepping_alone(peer, at_random(peer), time.process_time)
        yield compare("Contact, single env, kept up", peer_id, time_ours, time_peer, "ms a step")


BATCH_MEMORY = """
import re, gymnasium, gym_devilstick
def megabytes():
    return int(re.search(r"VmRSS:\\s+(\\d+)", open("/proc/self/status").read())[1]) * 1024 / 1e6
def used_batch(size):
    env = gymnasium.make_vec("{id}", size, vectorization_mode="sync")
    env.reset(seed=0)
    for _ in range(3):
        env.step(env.action_space.sample())
    return env
first = used_batch(1)
before = megabytes()
batch = used_batch({n})
print(megabytes(), megabytes() - before)
"""


def contact_memory_rows():
    """Measure a new process with a batch, and how much more that is than with one env."""
    for env_id in (CONTACT, "InvertedPendulum-v5"):
        for n in (100, 1000):
            total, growth = map(float, fresh(BATCH_MEMORY.format(id=env_id, n=n)).split())
            yield [env_id, f"{n:,}", f"{total:.0f}", f"{1000 * growth / n:.0f}"]


def print_contact_tables():
    print(f"mujoco {version('mujoco')}\n")
    print(markdown_table(["what", "peer", "unit", "ours", "peer's", "speed ratio"], contact_step_rows(), left=3))
    if sys.platform == "linux":
        print()
        print(markdown_table(["env", "envs", "whole process, MB", "for each env, kB"], contact_memory_rows()))


def main():
    os.environ["SDL_VIDEODRIVER"] = os.environ["SDL_AUDIODRIVER"] = "dummy"
    if sys.argv[1:] == ["threads"]:
        header = ["task", "envs", "one core, to CartPole", "two cores, to CartPole", "two cores, to one"]
        print(markdown_table(header, thread_rows()))
        return
    if sys.platform == "linux":
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    libraries = ", ".join(f"{name} {version(name)}" for name in ("gymnasium", "numpy", "numba"))
    print(f"{platform.machine()}, Python {platform.python_version()}, {libraries}\n")
    if sys.argv[1:2] == ["release"]:
        print(markdown_table(["what", "this release", "the other", "quotient"], release_rows(sys.argv[2])))
        return
    if sys.argv[1:] == ["contact"]:
        print_contact_tables()
        return
    if sys.argv[1:] == ["freestyle"]:
        print_freestyle_table()
        return
    if sys.argv[1:] == ["learners"]:
        print(
            markdown_table(
                ["learner", "seed", "s to 118.5", "s in all", "share of PPO's time", "final score"], learner_rows()
            )
        )
        return
    rows = [*step_rows(), *jax_rows(), *wrapped_rows()]
    ours, peer = (gym.make(name, render_mode="rgb_array") for name in (ID, "Pendulum-v1"))
    runs = drawing(ours, kept_up(ours)), drawing(peer, at_random(peer))
    rows.append(compare("rgb_array frame", "Pendulum-v1", *runs, "ns a pixel"))
    runs = starting("gymnasium, gym_devilstick", ID), starting("gymnasium", "Pendulum-v1")
    rows.append(compare("import and gym.make", "Pendulum-v1", *runs, "ms"))
    print(
        markdown_table(["what", "peer", "unit", "ours", "peer's", "speed ratio"], rows, left=3), end="\n\n", flush=True
    )
    if sys.platform == "linux":
        print(
            markdown_table(
                ["envs", "steps", "ns an env step", "peak of the process, MB", "growth, MB"], scaling_rows(), left=0
            )
        )


if __name__ == "__main__":
    main()
