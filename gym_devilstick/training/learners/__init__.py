"""The learning algorithms, each behind the same `Learner` interface."""
