"""Training into run folders: recipes, learners, stages and what a run shows of itself."""

__all__: list[str] = []
