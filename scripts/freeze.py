"""Store a trajectory in tests/frozen for each task that has none: python scripts/freeze.py"""

import json
import sys
from pathlib import Path

import gymnasium as gym

from gym_devilstick import load_policy

TESTS = Path(__file__).parent.parent / "tests"
FROZEN = TESTS / "frozen"
sys.path.append(str(TESTS))
from helpers import ALL_IDEAL_IDS, play  # noqa: E402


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
    freeze_trajectories()
