#!/usr/bin/env bash
# Install the package as users do, in clean environments outside the checkout, and use it there.
# Run `make lint` or `make test` first: the wheel is built with the tools in .venv. The git URL sees HEAD.
set -euo pipefail
repo=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
torch=${TORCH:-$(sed -n 's/^TORCH ?= //p' "$repo/Makefile")}

enter() {
    echo "== $1"
    "${2:-$repo/.venv/bin/python}" -m venv "$scratch/$1"
    bin="$scratch/$1/bin"
}

refuses() {
    local extra=$1 said
    shift
    if said=$("$bin/devilstick" "$@" 2>&1) || [[ $said != *"pip install"*"[$extra]"* || $said == *Traceback* ]]; then
        echo "devilstick $* should have asked for the $extra extra, but said: $said" >&2
        exit 1
    fi
}

use() {
    "$bin/devilstick" train --out "$1-run" --steps 10000
    "$bin/devilstick" evaluate --policy ppo --policy "$1-run" --episodes 100
    "$bin/devilstick" rollout --policy ppo --set max_episode_steps=12 --video "$1.mp4"
    test -s "$1.mp4"
}

use_jax() {
    "$bin/devilstick" train --algo apg --out "$1-apg" --steps 10000
    "$bin/devilstick" evaluate --policy "$1-apg" --episodes 100
}

use_datasets_and_cluster() {
    "$bin/devilstick" dataset --policy lqr --episodes 3 --out "$1-data"
    "$bin/pip" install --quiet pytest hypothesis
    "$bin/pytest" -q -p no:cacheprovider "$repo/tests/agents/sweeps/test_dask.py" -k lost_worker
}

use_mujoco() {
    "$bin/devilstick" evaluate --env contact --policy ekf-lqr --policy ppo@robust --episodes 10
    "$bin/pip" install --quiet pytest hypothesis
    "$bin/pytest" -q -p no:cacheprovider -m "not slow" "$repo"/tests/contact/test_{collision,impact,env}.py
}

# Each requirement at its lower bound. torch stays the CPU build: its lower bound is a CUDA build of several GB.
lowest() {
    grep -o '"[A-Za-z][][A-Za-z0-9-]*>=[0-9.]*"' "$repo/pyproject.toml" | tr -d '"' | sed 's/>=/==/; s/\[.*\]//' |
        grep -v '^torch\|^hatchling' | sort -u
}

"$repo/.venv/bin/python" -m build --outdir dist "$repo" >build.log 2>&1 || { cat build.log; exit 1; }
wheel=$(echo "$scratch"/dist/*.whl)

enter wheel
"$bin/pip" install --quiet "$wheel"
"$bin/python" - <<'PYTHON'
from importlib import metadata, util

import gym_devilstick

assert not any(map(util.find_spec, ("torch", "jax", "pygame", "matplotlib", "mujoco")))
files = metadata.files("gym-devilstick")
assert {file.parts[0] for file in files if file.suffix == ".py"} == {"gym_devilstick"}
assert "py.typed" in {file.name for file in files}
report = gym_devilstick.evaluate(["dvhc", "icpm", "lqr", "adaptive-lqr", "mpc", "ekf-lqr", "ppo", "sac", "apg"], episodes=50)
assert not report.errors and report.metrics["ppo"]["return"].mean > 115, report
PYTHON
refuses render rollout --policy icpm --video a.mp4
refuses train train --out run
refuses datasets dataset --policy lqr --out data
refuses cluster sweep --out sweep --scheduler tcp://127.0.0.1:1
refuses mujoco evaluate --env contact --policy lqr
refuses jax train --algo apg --out run
"$bin/pip" install --quiet "$wheel[jax]"
use_jax wheel
"$bin/pip" install --quiet "$torch" "$wheel[render,train,mujoco]"
use wheel
use_mujoco

enter git-with-lowest-versions
lowest | tee lowest.txt | xargs
# This is the manual's form. pip 23.2 refuses a file URL without a host.
"$bin/pip" install --quiet --constraint lowest.txt "$torch" "gym-devilstick[all] @ git+file://localhost$repo"
use git
use_jax git
use_datasets_and_cluster git
use_mujoco

# The lowest versions on the oldest Python, where there is one.
oldest=$(PYENV_VERSION=3.10 python3.10 -c 'import sys; print(sys.executable)' 2>/dev/null || true)
enter oldest "$oldest"
"$bin/pip" install --quiet --constraint lowest.txt "$wheel[render]" pytest pytest-xdist hypothesis pandas
"$bin/python" --version
"$bin/pytest" -q -n 2 -p no:cacheprovider -m "not slow" "$repo"/tests/{model,mdp,envs,wrappers,baselines,rendering,evaluation}
