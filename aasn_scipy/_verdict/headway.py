"""Whether a run is still getting anywhere, once f itself no longer shows it."""

import math

_CREEPING = 1e-4  # of the predicted gain: a smaller decrease says that the model has lost touch with f
PATIENCE = 20  # iterations; a curved valley can go this long without a smaller gradient


class Headway:
    """Counts the iterations in which neither f, nor the predicted gain, nor the gradient has clearly fallen."""

    def __init__(self) -> None:
        self.patience = PATIENCE  # quasi-Newton steps need more, in proportion to how slow the run has been
        self.restart()

    def restart(self) -> None:
        self.idle, self._decrease = 0, 0.0
        self._least_gain = self._least_residual = math.inf

    def shows_in_value(self, decrease: float, gain: float, noise: float) -> bool:
        """Whether the decreases since the last restart add up to something."""
        self._decrease += decrease
        return self._decrease > max(noise, _CREEPING * gain)

    def count(self, gain: float, squared_residual: float) -> None:
        self.idle += 1
        if gain < self._least_gain / 2:
            self.idle, self._least_gain = 0, gain
        if squared_residual < self._least_residual / 2:
            self.idle, self._least_residual = 0, squared_residual

    @property
    def is_creeping(self) -> bool:
        return self.idle > self.patience
