"""The learning algorithms. Each module has a class that implements the `Learner` interface of `train.py`."""
