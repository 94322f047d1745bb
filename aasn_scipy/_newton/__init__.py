"""Algorithm 3.2: identification, direction, line search and stopping, on one loop."""
