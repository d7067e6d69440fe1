"""The callbacks with which PPO and SAC are trained."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import KVWriter

from gym_devilstick.agents.training.reporter import Reporter
from gym_devilstick.utils.file_formats import Document


class ReporterCallback(BaseCallback, KVWriter):
    """Passes the model's step count and its logged values on to our reporter."""

    def __init__(self, reporter: Reporter) -> None:
        super().__init__()
        self._reporter = reporter

    def _on_step(self) -> bool:
        if self.n_calls % 32 == 0:
            self._reporter.set_steps(self.num_timesteps)
        return True

    def write(self, key_values: Document, key_excluded: dict[str, tuple[str, ...]], step: int = 0) -> None:
        scalars = {
            key: float(value)
            for key, value in key_values.items()
            if isinstance(value, numbers.Real) and "tensorboard" not in key_excluded[key]
        }
        self._reporter.record_scalars(scalars, step)


class BatchedBootstrapCallback(BaseCallback):
    """Adds the discounted value of the last observation to the last reward of each truncated episode.

    PPO does this itself, but it calls the critic once for each such episode. With the short episodes of our recipes,
    that takes a quarter of the training time. This callback calls the critic once for all of them.
    """

    def _on_step(self) -> bool:
        model: Any = self.model
        infos = self.locals["infos"]
        truncated = [index for index in np.flatnonzero(self.locals["dones"]) if infos[index]["TimeLimit.truncated"]]
        if truncated:
            # PPO skips an episode whose last observation has been taken out of its info.
            observations = np.stack([infos[index].pop("terminal_observation") for index in truncated])
            with torch.no_grad():
                values = model.policy.predict_values(torch.as_tensor(observations))
            self.locals["rewards"][truncated] += model.gamma * values.numpy().ravel()
        return True
