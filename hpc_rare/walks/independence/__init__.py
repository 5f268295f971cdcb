"""Independence Metropolis moves, and the proposal that a batch fits for them."""
