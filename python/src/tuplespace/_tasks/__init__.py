"""Functions that run on workers. `tuples` has what they put in the space."""
