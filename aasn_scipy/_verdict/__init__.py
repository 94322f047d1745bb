"""Whether a run is over, and why."""
