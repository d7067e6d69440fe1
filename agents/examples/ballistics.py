"""Play Freestyle with one step of ballistics: choose the hit whose flight ends nearest to the next target.

The controller learns nothing and has no memory. It sees only the observation, and knows the default stick.

python agents/examples/ballistics.py
"""

import numpy as np

import gym_devilstick

MASS, INERTIA, GRAVITY = 0.1, 0.1 * 0.5**2 / 12, 9.81
MAX_IMPULSE, MAX_OFFSET = 1.5, 0.25
# The cost of a miss, beside 1 for each m² of position. A wrong velocity also spoils the next flight, so it costs more
# here than in the reward. These were chosen on `train`.
VELOCITY_COST, SPIN_COST = 0.05, 0.001
SHORTEST_FLIGHT = 0.121
STRETCHES = np.exp(np.linspace(-1, 1, 101) ** 3)  # the flight times to try, as multiples of the pattern's


class Ballistics:
    def predict(self, observations):
        """Each array has a row for each env, and a column for each flight time. Vectors are complex numbers."""
        hx, hy, cos, sin, vx, vy, spin, *goal = np.atleast_2d(observations).T[:, :, None].astype(float)
        turn, next_hx, next_hy, next_vx, next_vy, next_spin = goal[5:]
        times = np.maximum(STRETCHES * turn / next_spin, SHORTEST_FLIGHT)
        across = -sin + 1j * cos

        # The errors at the end of a flight without any hit.
        position_error = hx - next_hx + vx * times + 1j * (hy - next_hy + vy * times - GRAVITY * times**2 / 2)
        velocity_error = vx - next_vx + 1j * (vy - next_vy - GRAVITY * times)

        # Both errors are linear in the hit's change of velocity, so least squares gives the best one.
        jump = -((times * position_error + VELOCITY_COST * velocity_error) / across).real / (times**2 + VELOCITY_COST)

        # The hit must also be hard enough to change the spin.
        angular_impulse = INERTIA * (turn / times - spin)
        impulse = np.copysign(np.clip(MASS * abs(jump), abs(angular_impulse) / MAX_OFFSET + 1e-9, MAX_IMPULSE), jump)

        change = impulse / MASS * across
        costs = abs(position_error + change * times) ** 2 + VELOCITY_COST * abs(velocity_error + change) ** 2
        costs += SPIN_COST * (turn / times - next_spin) ** 2
        actions = np.stack([impulse / MAX_IMPULSE, angular_impulse / impulse / MAX_OFFSET], axis=-1)
        best = actions[np.arange(len(actions)), costs.argmin(axis=1)].clip(-1, 1)
        return best if observations.ndim == 2 else best[0]


if __name__ == "__main__":
    policies = {"ballistics": Ballistics(), "ppo": "ppo"}
    print(gym_devilstick.evaluate(policies, "freestyle", env_kwargs={"patterns": "test"}, episodes=200))
