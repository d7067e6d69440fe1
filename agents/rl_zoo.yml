# PPO for RL Baselines3 Zoo. The command is in README.md, beside this file.
DevilStickPropeller-v0:
  policy: MlpPolicy
  n_envs: 64
  n_timesteps: 1000000
  normalize: true
  learning_rate: lin_1e-3
  n_steps: 32
  batch_size: 512
  n_epochs: 5
  gamma: 0.95
  gae_lambda: 0.9
  policy_kwargs: "dict(log_std_init=-2)"
