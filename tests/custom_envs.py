"""A user's module, whose ids the tests name as custom_envs:Id."""

import gymnasium as gym

from gym_devilstick.envs import DevilStickEnv


class Windy(DevilStickEnv):
    def __init__(self, wind=0.3, **arguments):
        super().__init__(**arguments)
        self.wind = wind

    def step(self, action):
        self.state += [0, 0, 0, self.wind, 0, 0]
        return super().step(action)


class Halved(gym.RewardWrapper, gym.utils.RecordConstructorArgs):
    def __init__(self, env):
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)

    def reward(self, reward):
        return reward / 2


gym.register("Windy-v0", "custom_envs:Windy", max_episode_steps=8)
gym.register(
    "Halved-v0", "gym_devilstick.envs:DevilStickEnv", max_episode_steps=8, additional_wrappers=(Halved.wrapper_spec(),)
)
