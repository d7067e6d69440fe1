"""What `plot_basin` and `plot_sensitivity` return, and the functions that both use."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeVar, cast

from gym_devilstick.envs.factory.env_factory import EnvFactory
from gym_devilstick.envs.factory.env_ids import describe_env
from gym_devilstick.evaluation.comparison import inputs_by_label, privileges_by_label
from gym_devilstick.evaluation.tables import sort_labels
from gym_devilstick.policies.runner import PolicyRunner
from gym_devilstick.utils.escaping import for_plot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from gym_devilstick.rendering.notebook_figure import InlineFigure

Numbers = TypeVar("Numbers")


class PlotResult(dict[str, Numbers]):
    """The numbers of a plot, for each policy. A notebook shows the plot.

    Attributes:
        figure: The plot, as a matplotlib figure.
        privileges: As in a `Report`.
        inputs: As in a `Report`.
    """

    figure: Figure

    def __init__(self, numbers: Mapping[str, Numbers], runners: Mapping[str, PolicyRunner]) -> None:
        played = {label: runners[label] for label in numbers}
        self.privileges = privileges_by_label(played)
        self.inputs = inputs_by_label(played)
        super().__init__({label: numbers[label] for label in sort_labels(numbers, self.privileges)})

    def _repr_png_(self) -> bytes:
        return cast("InlineFigure", self.figure)._repr_png_()


def raise_policy_errors(errors: Mapping[str, str]) -> None:
    if errors:
        raise ValueError("; ".join(f"{label} failed, and is left out: {error}" for label, error in errors.items()))


def env_title(factory: EnvFactory) -> str:
    title = describe_env(factory.env_id, factory.arguments)
    if factory.own_env:
        title += f" (your own env: {factory.own_env})"
    return for_plot(title)
