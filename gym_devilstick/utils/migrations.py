"""The only module that knows what earlier releases stored. It converts that to the newest version of each format.

A version that only adds fields with defaults needs no code here. tests/frozen has a sample of every version.
"""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from gym_devilstick.registration import FREESTYLE, ROUGH, TASKS

Document = dict[str, Any]
_FLAT_FIELDS = ("env_id", "env_kwargs", "curriculum", "algo", "residual", "seed", "steps")
_PARENT_FIELDS = ("parent", "parent_digest", "log_std_source")
_AGENT_FLAGS = (
    *("residual", "residual_scale", "action_scale", "estimate", "filter_disturbances", "spin_action"),
    *("history", "errors", "memory", "commands"),
)


def migrate(kind: str, version: int, content: Document) -> Document:
    """Return the content of a file as the newest version of its format has it."""
    for new_version, convert in _MIGRATIONS.get(kind, {}).items():
        if version < new_version:
            content = convert(content)
    return content


def _sweep_2(summary: Document) -> Document:
    """Add each group's mean, with Student's interval."""
    from scipy.stats import sem, t

    for group in summary["groups"]:
        returns = list(group["returns"].values())
        mean = sum(returns) / len(returns)
        group["mean"] = {"mean": mean, "low": None, "high": None}
        if len(returns) > 1:
            half_width = t.ppf(0.975, len(returns) - 1) * sem(returns)
            group["mean"] |= {"low": mean - half_width, "high": mean + half_width}
    return summary


def _with_old_limits(record: Document) -> Document:
    """Before release 2.0, two action limits had other defaults. Where that matters, name the old value."""
    arguments = dict(record["env_kwargs"])
    if record["env_id"] == FREESTYLE and "mass" in arguments:
        arguments.setdefault("max_impulse", 1.5)
    if record["env_id"] in TASKS and isinstance(arguments.get("patterns"), list) and not record.get("by_function"):
        from gym_devilstick.mdp.arguments import ARGUMENTS
        from gym_devilstick.mdp.limits import limits_of_version_1

        merged = {**TASKS[record["env_id"]].arguments, **arguments}
        arguments |= limits_of_version_1({name: value for name, value in merged.items() if name in ARGUMENTS})
    return record | {"env_kwargs": arguments}


def _run_5(run: Document) -> Document:
    hyperparameters = run["hyperparameters"]
    if run["algo"].lower() != "apg":
        hyperparameters.setdefault("observation", "raw")
    source = run.pop("log_std_source", None)
    if source is None and run.get("parent") and "log_std_init" in hyperparameters:
        # Version 2 did not record it. The user had given a value if it differed from the recipe's.
        of_recipe = -2.5 if run["env_id"] == ROUGH else -2.0
        source = "inherited" if hyperparameters["log_std_init"] == of_recipe else "given"
    return _with_old_limits(run) | {"resets_log_std": source == "given"}


def _checkpoint_3(header: Document) -> Document:
    """Version 2 had its run's settings in one flat dict. What a checkpoint lacks is taken from config.json."""
    header["progress"] = header.pop("notes")
    flat = header.get("config")
    if not flat:
        return header
    run = {name: flat.pop(name) for name in _FLAT_FIELDS + _PARENT_FIELDS if name in flat}
    run = _run_5(run | {"hyperparameters": flat})
    if run["env_id"] not in TASKS:  # it was stored without its module
        del run["env_id"]
    return header | {"config": run}


def _agent_5(agent: Document) -> Document:
    """Replace the flags by a list of wrappers."""
    flags = {name: agent.pop(name, None) for name in _AGENT_FLAGS}
    spin_action = bool(flags["spin_action"])
    wrappers = []
    if flags["residual"]:
        wrappers.append(("Residual", {"policy": flags["residual"], "scale": flags["residual_scale"]}))
    if flags["action_scale"] is not None:
        arguments = {name: flags[name] for name in ("action_scale", "filter_disturbances")}
        arguments |= {"estimate": bool(flags["estimate"]), "spin_action": spin_action}
        wrappers.append(("OrbitRelative", arguments))
    if flags["history"]:
        wrappers.append(("History", {"length": flags["history"]}))
    feedback = {"memory": flags["memory"], "spin_action": spin_action} if flags["errors"] else None
    return _with_old_limits(agent) | {"wrappers": wrappers, "feedback": feedback}


def _curves_3(curves: Document) -> Document:
    """The default reference was the first controller. Version 2 recorded a user's choice only if it was the ICPM."""
    is_default = curves["reference"] == next(iter(curves["controllers"]), None)
    is_named = curves.pop("icpm_is_named", False) or not is_default
    return _with_old_limits(curves) | {"reference_is_named": is_named}


def migrate_pickled_curves(state: Document) -> Document:
    if "reference_is_named" in state:
        return state
    return _curves_3({name.removeprefix("_"): value for name, value in state.items()})


def _note_4(note: Document) -> Document:
    """In the note on a wrapper's space, the filter's disturbances become an argument of that wrapper."""
    of_filter = {"filter_disturbances": note.get("filter_disturbances")}
    wrappers = [(name, each | of_filter if each.get("estimate") else each) for name, each in note["wrappers"]]
    return {"version": 4, "wrappers": wrappers}


def old_learner_runs(out: Path, parse: Callable[[bytes, Path], Document]) -> Iterator[tuple[Path, Document, Document]]:
    """Yield the file, the settings and the progress of each finished run that a sweep has as a learner.json.

    Such a file does not tell which code has run, or which recipe. So its scores never share a row with new ones.
    """
    for path in sorted(out.glob("curves/**/seed-*/learner.json")):
        old = _with_old_limits(parse(path.read_bytes(), path))
        curve = old.pop("curve")
        if old.pop("finished"):
            budget = curve["budget"]
            run = {"label": curve["learner"], "seed": curve["seed"], "steps": budget, "budget": budget}
            scores = zip(curve["steps"], curve["drops"], curve["returns"], strict=True)
            evaluations = [{"steps": steps, "drops": drops, "return": score} for steps, drops, score in scores]
            progress = {"evaluations": evaluations, "finished": True, "note": curve["given"], "code": "unknown"}
            yield path, old | run, progress


_MIGRATIONS: dict[str, dict[int, Callable[[Document], Document]]] = {
    "agent": {5: _agent_5},
    "checkpoint": {3: _checkpoint_3},
    "curves": {3: _curves_3},
    "note": {4: _note_4},
    "run": {5: _run_5},
    "sweep": {2: _sweep_2},
}
"""For each format, the function that makes each version from the one before."""
