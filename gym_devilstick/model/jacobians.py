from gym_devilstick.model.dynamics import flight_jacobian, impulse_jacobian

__all__ = ["flight_jacobian", "impulse_jacobian"]
