"""What `plot_basin` and `plot_sensitivity` return, and what else they share."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypeVar, cast

from gym_devilstick.evaluation.tables import in_order
from gym_devilstick.factory.env_factory import Blueprint
from gym_devilstick.factory.env_ids import describe
from gym_devilstick.policies.runner import Player
from gym_devilstick.rendering.notebook_figure import InlineFigure
from gym_devilstick.utils.escaping import for_plot

Numbers = TypeVar("Numbers")


class Plotted(dict[str, Numbers]):
    """The numbers behind a picture, by policy. A notebook shows the picture.

    Attributes:
        figure: The picture, as a matplotlib figure.
        privileges: As in a `Report`.
    """

    figure: Figure
    privileges: dict[str, str]

    def __init__(self, numbers: Mapping[str, Numbers], players: Mapping[str, Player]) -> None:
        self.privileges = {name: kind for name in numbers if (kind := players[name].privilege)}
        super().__init__({name: numbers[name] for name in in_order(numbers, self.privileges)})

    def _repr_png_(self) -> bytes:
        return cast("InlineFigure", self.figure)._repr_png_()


def raise_failures(errors: Mapping[str, str]) -> None:
    if errors:
        raise ValueError("; ".join(f"{name} failed, and is left out: {error}" for name, error in errors.items()))


def env_title(blueprint: Blueprint) -> str:
    own = f" (your own env: {blueprint.own_env})" if blueprint.own_env else ""
    return for_plot(describe(blueprint.env_id, blueprint.arguments) + own)
