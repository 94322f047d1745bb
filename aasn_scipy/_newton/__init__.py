"""Algorithm 3.2: identification, direction and line search, on one loop."""
