"""The box, a point, an outcome and the settings."""
