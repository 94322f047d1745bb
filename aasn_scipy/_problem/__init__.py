"""The problem as the solver sees it: a box, and counted, guarded calls of the user's functions."""
