"""Where a wrapper cannot give the right actions or observations, it says so."""

from itertools import cycle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.wrappers.vector import DictInfoToList
from helpers import PROPELLER, ROUTINE, SHORT

from gym_devilstick import evaluate, load_policy, plot_basin
from gym_devilstick.baselines import LQR
from gym_devilstick.envs import task_of
from gym_devilstick.wrappers import History, OrbitRelative, Residual, VectorHistory, VectorOrbitRelative, VectorResidual

pytestmark = pytest.mark.filterwarnings("error")


def pair(**arguments):
    makers = [lambda: gym.make(PROPELLER), lambda: gym.make(PROPELLER, **arguments)]
    return SyncVectorEnv(makers, observation_mode="different")


def residual(envs):
    return VectorResidual(envs, "lqr")


@pytest.mark.parametrize("use", [VectorOrbitRelative, residual, lambda envs: load_policy("ppo", envs)])
def test_a_batch_of_different_tasks_is_refused(use):
    for name, value in {"gravity": 9, "observation_delay": 1}.items():
        with pytest.raises(ValueError, match=f"differ in .*{name}.*each env"):
            use(pair(**{name: value}))
    use(pair(start_spread=0.5, mass_spread=0.1, world={"gravity": 9}))
    VectorHistory(pair(observation_delay=1))


@pytest.mark.parametrize("wrap", [History, OrbitRelative, lambda env: Residual(env, "lqr")])
def test_a_controller_refuses_an_env_that_a_wrapper_has_changed(wrap):
    env = wrap(gym.make(PROPELLER))
    with pytest.raises(ValueError, match=r"LQR needs the task's own.*env\.unwrapped"):
        LQR(env)
    LQR(env.unwrapped)


def test_evaluating_a_controller_on_different_tasks_is_refused():
    delays = cycle([0, 1])
    with pytest.raises(ValueError, match="differ in observation_delay"):
        evaluate("ekf-lqr", lambda: gym.make(PROPELLER, observation_delay=next(delays), **SHORT), episodes=2)
    gravities = cycle([9, 10])
    evaluate("lqr", lambda: gym.make(PROPELLER, world={"gravity": next(gravities)}, **SHORT), episodes=2)


@pytest.mark.parametrize("wrap", [VectorOrbitRelative, VectorHistory, residual])
def test_final_observations_in_a_list_are_refused(wrap):
    with pytest.raises(TypeError, match=r"DictInfoToList\(Vector"):
        wrap(DictInfoToList(gym.make_vec(PROPELLER, 2, autoreset_mode=AutoresetMode.SAME_STEP))).reset(seed=0)
    wrap(DictInfoToList(gym.make_vec(PROPELLER, 2))).reset(seed=0)


ON_ORBIT = {"id": PROPELLER, "start_spread": 0}
ENVS = {
    "OrbitRelative": lambda: History(OrbitRelative(gym.make(**ON_ORBIT))),
    "estimate": lambda: OrbitRelative(gym.make(**ON_ORBIT), estimate=True),
    "Residual": lambda: Residual(gym.make(**ON_ORBIT), "lqr"),
    "routine": lambda: OrbitRelative(gym.make(ROUTINE, sequence=["propeller"], start_spread=0)),
    "sync": lambda: VectorOrbitRelative(gym.make_vec(num_envs=2, vectorization_mode="sync", **ON_ORBIT)),
    "vector": lambda: VectorHistory(VectorOrbitRelative(gym.make_vec(num_envs=2, **ON_ORBIT))),
}


@pytest.mark.parametrize("kind", ENVS)
def test_a_state_that_is_assigned_at_another_angle_is_refused(kind):
    env = ENVS[kind]()
    stick = env.unwrapped.envs[1].unwrapped if kind == "sync" else env.unwrapped
    states = task_of(gym.make(PROPELLER)).orbit.states
    first_state = states[0]
    zeros = np.zeros(env.action_space.shape)
    env.reset(seed=0, options={"state": first_state})
    for _ in range(6):
        env.step(zeros)
    stick.state = first_state  # a whole turn earlier, which is the same angle
    for _ in range(3):
        stick.state[..., 3] += 0.01
        if kind != "routine":  # a pattern takes only its own angles
            stick.state[..., 2] += 0.01
        env.step(zeros)

    stick.state = first_state
    with pytest.raises(gym.error.ResetNeeded, match=r"another angle.*reset\(options"):
        env.step(zeros)
    stick.state = states[4]
    env.reset(seed=0)
    env.step(zeros)


@pytest.mark.parametrize("name", ["target_speed", "gravity"])
def test_a_function_whose_envs_have_different_spaces_is_refused(name):
    values = cycle([9.0, 10.0, 11.0])

    def make_env():
        return gym.make(PROPELLER, **{name: next(values)})

    with pytest.raises(ValueError, match=r"different spaces.*only their world differ"):
        evaluate("lqr", make_env, episodes=4)
    with pytest.raises(ValueError, match="different spaces"):
        plot_basin("lqr", None, make_env, resolution=2)


def test_residual_refuses_a_base_policy_that_was_made_for_another_pattern():
    back_and_forth = gym.make(PROPELLER, pattern="back-and-forth")
    for base in (load_policy("lqr", back_and_forth), load_policy("ppo", back_and_forth)):
        Residual(back_and_forth, base)
        with pytest.raises(ValueError, match="another orbit"):
            Residual(gym.make(PROPELLER, pattern="flip"), base)
        with pytest.raises(ValueError, match="another orbit"):
            VectorResidual(gym.make_vec(PROPELLER, 2, vectorization_mode="sync", pattern="flip"), base)


def test_residual_believes_an_object_with_its_own_spaces_but_refuses_other_units(env):
    lqr = load_policy("lqr", env)

    class Own:
        observation_space = gym.spaces.Box(-np.inf, np.inf, (7,))

        def predict(self, obs):
            return lqr.predict(obs)[0]

    in_si_units = gym.make(PROPELLER, action_units="si")
    rewards = []
    for wrapped in (Residual(env, "lqr"), Residual(env, Own())):
        wrapped.reset(seed=0)
        rewards.append(sum(wrapped.step([0, 0])[1] for _ in range(10)))
    np.testing.assert_allclose(rewards, rewards[0], atol=1e-4)
    with pytest.raises(ValueError, match="other units"):
        Residual(in_si_units, lqr)
