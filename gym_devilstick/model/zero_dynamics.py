from gym_devilstick.model.constraint import MAX_STEPS

__all__ = ["MAX_STEPS"]
