"""What `plot_basin` and `plot_sensitivity` return, and what else they share."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeVar, cast

from gym_devilstick.evaluation.tables import sort_labels
from gym_devilstick.factory.env_factory import EnvFactory
from gym_devilstick.factory.env_ids import describe_env
from gym_devilstick.policies.runner import PolicyRunner
from gym_devilstick.utils.escaping import for_plot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from gym_devilstick.rendering.notebook_figure import InlineFigure

Batch = TypeVar("Batch")


class PlotResult(dict[str, Batch]):
    """The numbers behind a picture, by policy. A notebook shows the picture.

    Attributes:
        figure: The picture, as a matplotlib figure.
        privileges: As in a `Report`.
    """

    figure: Figure
    privileges: dict[str, str]

    def __init__(self, numbers: Mapping[str, Batch], players: Mapping[str, PolicyRunner]) -> None:
        self.privileges = {name: kind for name in numbers if (kind := players[name].privilege)}
        super().__init__({name: numbers[name] for name in sort_labels(numbers, self.privileges)})

    def _repr_png_(self) -> bytes:
        return cast("InlineFigure", self.figure)._repr_png_()


def raise_failures(errors: Mapping[str, str]) -> None:
    if errors:
        raise ValueError("; ".join(f"{name} failed, and is left out: {error}" for name, error in errors.items()))


def env_title(factory: EnvFactory) -> str:
    own = f" (your own env: {factory.own_env})" if factory.own_env else ""
    return for_plot(describe_env(factory.env_id, factory.arguments) + own)
