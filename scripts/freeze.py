"""Add what is new in this release to tests/frozen: python scripts/freeze.py FOLDER

FOLDER gets the public names and arguments that no earlier release has. Its name must sort after those of the earlier
releases. Each task without a stored trajectory gets one. No file of an earlier release is changed.
"""

import json
import sys
from pathlib import Path

import gymnasium as gym

from gym_devilstick import load_policy

TESTS = Path(__file__).parent.parent / "tests"
FROZEN = TESTS / "frozen"
sys.path.append(str(TESTS))
from helpers import ALL_IDEAL_IDS, play  # noqa: E402
from test_public import promised, surface  # noqa: E402


def freeze_interface(folder):
    path = folder / "public.json"
    own = json.loads(path.read_bytes()) if path.exists() else {}
    known = {name: value for release in promised() for name, value in release.items()}
    own |= {name: value for name, value in surface().items() if known.get(name) != value}
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in own.items()]
    folder.mkdir(exist_ok=True)
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
    print("Wrote", path)


def episode(env_id, policy_name, seed):
    env = gym.make(env_id)
    first, *infos = play(env, load_policy(policy_name, env), steps=25, seed=seed)
    steps = []
    for info in infos:
        outcome = [*info["state"].tolist(), info["time"], info["is_success"], info["failure"], info["reward"]]
        steps.append({"action": info["action"].tolist(), "obs": info["obs"].tolist(), "outcome": outcome})
    return {"seed": seed, "first": first["obs"].tolist(), "steps": steps}


def freeze_trajectories():
    for env_id in ALL_IDEAL_IDS:
        path = FROZEN / "trajectories" / f"{env_id}.json"
        if not path.exists():
            episodes = [episode(env_id, "mpc", seed=0), episode(env_id, "random", seed=1)]
            path.write_text(json.dumps(episodes).replace('{"action"', '\n{"action"') + "\n", encoding="utf-8")
            print("Wrote", path)


if __name__ == "__main__":
    if len(sys.argv) != 2 or sys.argv[1].startswith("-"):
        sys.exit(__doc__)
    freeze_interface(FROZEN / Path(sys.argv[1]).name)
    freeze_trajectories()
