# PPO for RL Baselines3 Zoo. The command is in docs/other-libraries.md.
DevilStickPropeller-v0:
  env_wrapper:
    - gym_devilstick.wrappers.OrbitRelative:
        action_scale: 1.0
  policy: MlpPolicy
  n_envs: 64
  n_timesteps: 300000
  learning_rate: lin_2e-3
  n_steps: 32
  batch_size: 512
  n_epochs: 5
  gamma: 0.8
  gae_lambda: 0.5
  policy_kwargs: "dict(log_std_init=-2)"
