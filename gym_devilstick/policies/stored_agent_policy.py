"""A stored agent as a policy: its network, behind the transforms that it was trained with."""

from __future__ import annotations

import numpy as np

from gym_devilstick.baselines.policy import Actions, Memory, Policy, assumptions_of
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.policies.input_descriptions import describe_inputs
from gym_devilstick.policies.networks import ErrorFeedback
from gym_devilstick.policies.stored_agent import StoredAgent, agent_wrappers
from gym_devilstick.utils.validation import Array
from gym_devilstick.wrappers.builder import add_wrappers
from gym_devilstick.wrappers.residual import ResidualTransform
from gym_devilstick.wrappers.transform import TransformChain


class StoredAgentPolicy(Policy):
    """Takes plain observations. The memory holds that of the transforms, and then that of a recurrent network."""

    def __init__(self, env: AnyEnv, agent: StoredAgent) -> None:
        super().__init__(env)
        self.agent = agent
        description = agent.description
        self.kind = f"{description.algo} after {description.steps:,} steps"
        self._privilege = "gradients" if description.algo == "apg" else None
        self._inputs = describe_inputs(
            description.observation,
            description.history,
            description.algo == "apg",
            description.spin_action,
            description.memory,
        )

        wrappers = agent_wrappers(
            self.task.action_space,
            residual=description.residual,
            residual_scale=description.residual_scale,
            action_scale=description.action_scale,
            estimate=description.estimate,
            spin_action=description.spin_action,
            history=description.history,
            filter_disturbances=description.filter_disturbances,
        )
        self._transforms = add_wrappers(TransformChain(self.task), wrappers)
        self._feedback = ErrorFeedback(self.task, description.memory, description.errors and description.spin_action)
        self.memory_widths = self._transforms.memory_widths + self._feedback.memory_widths

        if description.action_scale is not None or description.memory:
            self._assumptions = ("observation_delay",)
        for transform in self._transforms.transforms:
            if isinstance(transform, ResidualTransform):
                self._assumptions = assumptions_of(transform.policy)

    def _split(self, memory: Memory) -> tuple[Memory, Memory]:
        count = len(self._transforms.memory_widths)
        return memory[:count], memory[count:]

    def act(self, observations: Array, memory: Memory) -> tuple[Actions, Memory]:
        transform_memory, network_memory = self._split(memory)
        inputs, transform_memory = self._transforms.observe(observations, transform_memory)
        description = self.agent.description
        if description.errors:
            outputs, network_memory = self._feedback(self.agent, inputs.copy(), network_memory)
        elif description.output == "tanh":
            outputs = np.tanh(self.agent(inputs))
        else:
            outputs = np.clip(self.agent(inputs), -1, 1)
        actions, transform_memory = self._transforms.act(outputs, transform_memory)
        return np.asarray(actions, np.float32), transform_memory + network_memory

    def _replace_last_action(self, memory: Memory, actions: Actions) -> Memory:
        transform_memory, network_memory = self._split(memory)
        outputs, transform_memory = self._transforms.replace_last_action(actions, transform_memory)
        if outputs is not None:
            network_memory = self._feedback.replace_last_action(outputs, network_memory)
        return transform_memory + network_memory
