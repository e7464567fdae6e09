"""What every optimizer shares: the search space, the state and the evaluation of points."""
