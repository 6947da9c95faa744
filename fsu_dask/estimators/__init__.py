"""From a smoother to a result's variables, where that takes more than one set of sums."""
