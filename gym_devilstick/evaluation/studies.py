"""Three studies of how stable a policy is: its Floquet multipliers, its basin of attraction and its sensitivity."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import NDArray

from gym_devilstick.envs.input_checks import within_limits
from gym_devilstick.envs.making import EnvSource, describe_env
from gym_devilstick.envs.setup import Setup
from gym_devilstick.envs.types import Arguments
from gym_devilstick.evaluation.comparison import Entries, Entry, PlotResult, choose_env, play_policies, resolve_policies
from gym_devilstick.evaluation.episodes import episode_seeds, play_batch
from gym_devilstick.evaluation.statistics import Estimate, estimate
from gym_devilstick.evaluation.tables import policy_note
from gym_devilstick.mdp.arguments import QUANTITIES, TaskArguments
from gym_devilstick.mdp.params import DISTURBANCES, MAX_SPIN, MIN_SPIN
from gym_devilstick.mdp.target import row_at
from gym_devilstick.model.dynamics import stack
from gym_devilstick.model.linear_control import finite_difference_jacobian
from gym_devilstick.model.parameters import REDUCED, STATE, THETA
from gym_devilstick.rendering.plot_style import check_plot, colours, figure
from gym_devilstick.utils.escaping import for_plot
from gym_devilstick.utils.files import PathLike
from gym_devilstick.utils.validation import Array, as_finite_array, check_choice, check_integer

# These two are in the units of the distance d.
_DIFFERENCE_STEP = 5e-3
"""Far above the rounding of a float32 observation, and large enough to leave the ICPM's dead zone."""
_TOLERANCE = 1e-4
"""Two motions that differ by less are the same."""
_CYCLES_PER_CHECK = 20
_MAX_CYCLES = 400
_HITS_TO_SHOW_MEMORY = 3


def floquet_multipliers(
    policy: Entry, env_id: EnvSource | None = None, *, env_kwargs: Arguments | None = None
) -> NDArray[Any]:
    """Return the five Floquet multipliers of the closed loop over one cycle, with the largest magnitude first.

    They are the factors by which small errors in (hx, hy, vx, vy, ω) change in each cycle, and they may be complex. The
    loop is stable if all have a magnitude below 1. It is linearised about the motion into which the policy settles,
    without any disturbance. The arguments are as in `evaluate`.

    Raises:
        ValueError: The policy has a memory or does not settle, or the task has a delay.
    """
    setup = choose_env([policy], env_id, env_kwargs)
    if len(setup.task.orbits) > 1:
        raise ValueError("A routine has no one cycle. Analyse a policy on a task with a single pattern.")
    if setup.task.settings.observation_delay:
        raise ValueError("A delay gives the loop more than five multipliers. Add env_kwargs={'observation_delay': 0}.")
    orbit = setup.task.orbit
    without_noise = {name: getattr(TaskArguments, name) for name in DISTURBANCES}
    setup = setup.changed(world=without_noise, max_episode_steps=max(len(orbit), _HITS_TO_SHOW_MEMORY))
    ((label, runner),) = resolve_policies([policy], setup, seed=0).items()
    env = runner.setup.vector(len(REDUCED))  # a copy for each component of z = (hx, hy, vx, vy, ω)
    if not isinstance(env.single_action_space, Box):
        raise ValueError(f"{label} has discrete actions, so its closed loop has no derivative.")
    scales = setup.task.error_scales

    def play(z: Array, hits: int, theta: Array = orbit.states[0, THETA], gain: float = 1.0) -> tuple[Array, Array]:
        """Return z, in the units of d, and θ after some hits of new episodes. `gain` multiplies the actions."""
        starts = np.insert(z * scales, THETA, theta, axis=1)
        observations, _ = env.reset(seed=[0] * len(starts), options={"state": starts})  # type: ignore[arg-type]
        for step in islice(play_batch(env, runner, observations, lambda actions: gain * actions), hits):
            if step.terminated.any():
                raise ValueError(f"{label} does not settle: it drops the stick, even from near the orbit.")
        return step.info["state"][:, REDUCED] / scales, step.info["state"][:, THETA]

    # Exactly on the orbit, even a policy without feedback would stay there.
    z = np.tile(orbit.states[0, REDUCED] / scales + _DIFFERENCE_STEP, (len(REDUCED), 1))

    # Without a memory, a hit ends alike whether or not earlier ones were in its episode. The actions are applied a
    # little wrongly, so that an estimator has something to learn.
    with_past, _ = play(z, _HITS_TO_SHOW_MEMORY, gain=1.02)
    z_before, theta_before = play(z, _HITS_TO_SHOW_MEMORY - 1, gain=1.02)
    without_past, _ = play(z_before, 1, theta_before, gain=1.02)
    if np.abs(with_past - without_past).max() > _TOLERANCE / 10:
        raise ValueError(
            f"{label} has a memory, or is random: it acts differently in the same state. Five multipliers "
            "describe only a policy that depends on the present observation alone, such as lqr."
        )

    for cycle in range(1, _MAX_CYCLES + 1):
        z_before = z
        z, _ = play(z, len(orbit))
        if cycle % _CYCLES_PER_CHECK == 0 and np.abs(z - z_before).max() < _TOLERANCE:
            break
    else:
        raise ValueError(f"{label} does not settle: after {_MAX_CYCLES} cycles, each still differs from the last.")

    steps = np.full(len(REDUCED), _DIFFERENCE_STEP)
    multipliers = np.linalg.eigvals(finite_difference_jacobian(lambda shifts: play(z + shifts, len(orbit))[0], steps))
    largest = np.abs(multipliers).max()
    if largest > 1.01:
        raise ValueError(f"{label} does not settle: each cycle multiplies a small error by {largest:.3g}.")
    return multipliers[np.argsort(-np.abs(multipliers))]


# A grid holds the impulses to settle, which are at least 1, or one of these codes.
OUTSIDE_LIMITS = -2
DROPPED = -1
OFF_ORBIT = 0
_CODE_COLOURS = {OUTSIDE_LIMITS: "white", DROPPED: "#f3c7c2", OFF_ORBIT: "#cfd6df"}
_AXIS_LABELS = ("$h_x$ (m)", "$h_y$ (m)", "θ (rad)", "$v_x$ (m/s)", "$v_y$ (m/s)", "ω (rad/s)")


def plot_basin(
    policies: Entries,
    path: PathLike | None = None,
    env_id: EnvSource | None = None,
    *,
    x: str = "hx",
    y: str = "vx",
    resolution: int = 61,
    seed: int = 0,
    env_kwargs: Arguments | None = None,
) -> PlotResult[Array]:
    """Plot each policy's basin of attraction: the initial states from which it reaches the orbit.

    Two state variables, `x` and `y`, vary on a grid. Choose them from hx, hy, theta, vx, vy and omega. The others have
    the orbit's values at its first hit. The other arguments are as in `evaluate`. If a policy fails, the others are
    plotted, and then a ValueError names it.

    Returns:
        A dict with a grid for each policy, which has a row for each y. A positive entry is the number of impulses
        until the stick settles. 0 means that the stick stays up but off the orbit, −1 that it is dropped, and −2 that
        the initial state is outside the task's limits. The dict's attribute `figure` is the plot.
    """
    setup = choose_env(policies, env_id, env_kwargs)
    runners = resolve_policies(policies, setup, seed)
    components = [STATE.index(check_choice("state component", name, STATE)) for name in (x, y)]
    if components[0] == components[1]:
        raise ValueError(f"x and y are both {x!r}. Choose two different state components.")
    resolution = check_integer("resolution", resolution, 2, 1000)
    # On a routine, this is the first hit that all patterns share.
    hit = row_at(setup.task.table, setup.task.target.common_rows[0, setup.task.first_command])
    orbit_point = stack(hit.hx, hit.hy, hit.angle, hit.vx, hit.vy, hit.spin)
    axis_values = [np.linspace(*_range_of(STATE[index], orbit_point[index], setup), resolution) for index in components]
    starts = np.tile(orbit_point, (resolution, resolution, 1))
    starts[..., components] = np.stack(np.meshgrid(*axis_values), axis=-1)
    is_valid = within_limits(setup.task, starts)
    check_plot(path)

    results, errors = play_policies(setup, runners, episode_seeds(seed, int(is_valid.sum())), starts[is_valid])
    grids = PlotResult({label: np.full(is_valid.shape, float(OUTSIDE_LIMITS)) for label in results}, runners)
    for label, result in results.items():
        codes = np.where(result.failures, DROPPED, OFF_ORBIT)
        grids[label][is_valid] = np.where(result.successes, result.settling, codes)
    if grids:
        columns = 2 if len(grids) == 4 else min(len(grids), 3)
        rows = math.ceil(len(grids) / columns)
        with figure(path, max(6.5, 1.4 + 3.1 * columns), 1.1 + 3.1 * rows) as grids.figure:
            panels = [grids.figure.add_subplot(rows, columns, index + 1) for index in range(len(grids))]
            _draw_basins(panels, grids, axis_values, orbit_point, components)
            grids.figure.suptitle(f"{_title(setup)}: basin of attraction", wrap=True)
    _raise_errors(errors)
    return grids


def _range_of(name: str, on_orbit: float, setup: Setup) -> tuple[float, float]:
    """Return the lowest and the highest start for one state component."""
    params = setup.task.params
    if name == "omega":
        peak_spin = math.copysign(params.peak_spin, on_orbit)
        low, high = sorted((MIN_SPIN * peak_spin, MAX_SPIN / 2 * peak_spin))
        return low, high
    if name == "theta" and setup.task.settings.has_patterns:
        raise ValueError("A pattern can start only at its own angles. Choose another component than theta.")
    position, speed = 1.5 * params.radius, params.radius * params.peak_spin
    half_width = {"hx": position, "hy": position, "theta": math.pi, "vx": speed, "vy": speed}[name]
    return on_orbit - half_width, on_orbit + half_width


def _draw_basins(
    panels: list[Any], grids: PlotResult[Array], axis_values: list[Array], orbit_point: Array, components: list[int]
) -> None:
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    code_colours = ListedColormap(list(_CODE_COLOURS.values()))
    slowest = max(2, *(grid.max() for grid in grids.values()))
    for panel, (label, grid) in zip(panels, grids.items(), strict=True):
        panel.pcolormesh(*axis_values, grid, cmap=code_colours, vmin=OUTSIDE_LIMITS - 0.5, vmax=OFF_ORBIT + 0.5)
        mesh = panel.pcolormesh(*axis_values, np.ma.masked_less(grid, 1), cmap="viridis_r", vmin=1, vmax=slowest)
        (orbit_marker,) = panel.plot(*orbit_point[components], "k+", markersize=9, label="the orbit")
        success_rate = np.mean(grid[grid != OUTSIDE_LIMITS] > OFF_ORBIT)
        panel.set_title(f"{for_plot(label)}: {success_rate:.0%} succeed{_note_line(label, grids)}")
        panel.set(xlabel=_AXIS_LABELS[components[0]], ylabel=_AXIS_LABELS[components[1]])
    grids.figure.colorbar(mesh, ax=panels, label="impulses to settle")
    dropped = Patch(color=_CODE_COLOURS[DROPPED], label="dropped")
    off_orbit = Patch(color=_CODE_COLOURS[OFF_ORBIT], label="up, but off the orbit")
    grids.figure.legend(handles=[dropped, off_orbit, orbit_marker], loc="outside lower center", ncols=3)


def plot_sensitivity(
    policies: Entries,
    path: PathLike | None = None,
    env_id: EnvSource | None = None,
    *,
    argument: str,
    values: Sequence[float],
    episodes: int = 1000,
    seed: int = 0,
    env_kwargs: Arguments | None = None,
) -> PlotResult[list[Estimate]]:
    """Plot each policy's return against an env `argument`, such as `mass_spread` or `world.gravity`.

    A policy that you give by name is built again for each value. The other arguments are as in `plot_basin`.

    Returns:
        A dict with each policy's return at each value. Its attribute `figure` is the plot.
    """
    setup = choose_env(policies, env_id, env_kwargs)
    value_array = as_finite_array("values", values)
    if value_array.ndim != 1 or len(value_array) == 0:
        raise ValueError(f"values must be a list of numbers, not {values!r}.")
    setups = [setup.changed(**{argument: value}) for value in values]
    runners_at_value = [resolve_policies(policies, changed, seed) for changed in setups]
    seeds = episode_seeds(seed, episodes)
    check_plot(path)

    estimates: dict[str, list[Estimate]] = {label: [] for label in runners_at_value[0]}
    errors: dict[str, str] = {}
    for changed, runners in zip(setups, runners_at_value, strict=True):
        results, new_errors = play_policies(changed, runners, seeds)
        errors |= new_errors
        for label, result in results.items():
            estimates[label].append(estimate(result.returns))
    curves = PlotResult({label: curve for label, curve in estimates.items() if label not in errors}, runners)
    if curves:
        with figure(path, 9.0 if curves.inputs else 7.5, 4.2) as curves.figure:
            axes = curves.figure.subplots()
            _draw_curves(axes, curves, value_array, argument)
            if setup.max_return is not None:  # a user's own reward may be negative
                axes.set_ylim(0, 1.04 * axes.get_ylim()[1])
            axes.set_title(f"{_title(setup)}: {len(seeds)} shared episodes a point", wrap=True)
    _raise_errors(errors)
    return curves


def _draw_curves(axes: Any, curves: PlotResult[list[Estimate]], values: Array, argument: str) -> None:
    order = values.argsort()
    for label, colour in colours(curves).items():
        mean, low, high = np.array(curves[label], float)[order].T
        style = "o--" if curves.privileges.get(label) == "truth" else "o-"
        text = for_plot(label) + _note_line(label, curves)
        axes.plot(values[order], mean, style, color=colour, markersize=4, label=text)
        axes.fill_between(values[order], low, high, color=colour, alpha=0.2, linewidth=0)
        axes.vlines(values[order], low, high, color=colour)
    quantity = QUANTITIES.get(argument.removeprefix("world."))
    unit = f" ({quantity.unit})" if quantity and quantity.unit else ""
    axes.set(xlabel=for_plot(argument) + unit, ylabel="mean return, with 95 % interval")
    curves.figure.legend(loc="outside right center")


def _title(setup: Setup) -> str:
    return for_plot(describe_env(setup.env_id, setup.arguments, setup.own_env))


def _note_line(label: str, result: PlotResult[Any]) -> str:
    note = policy_note(label, result.privileges, result.inputs)
    return f"\n({for_plot(note)})" if note else ""


def _raise_errors(errors: Mapping[str, str]) -> None:
    if errors:
        raise ValueError("; ".join(f"{label} failed, and is left out: {error}" for label, error in errors.items()))
