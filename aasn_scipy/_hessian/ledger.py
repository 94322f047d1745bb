"""When a purchase of gradient calls pays, judged from the products spent so far. Seconds are never counted.

Each product adds to a credit. Something is bought once the credit covers a part of its price and more products than
the price seem still to come. So an easy problem ends before anything is bought, and a hard one loses at most a
constant factor.
"""

import math

import numpy as np

from aasn_scipy._arrays import Floats
from aasn_scipy._problem.box_kernels import largest_magnitude

_DOWN_PAYMENT = 0.4  # of the price
_BUY_REGARDLESS = 3  # prices: with this credit, the forecast has been wrong for long enough
_EARLIER_SHARE = 0.7  # of the products; the rate is taken over the rest, since the first ones flatter it
_DEFAULT_REDUCTION = 1e-10  # of the gradient, about what the default stopping test asks
_PRODUCTS_PER_VARIABLE = 1.5  # conjugate gradients would need one a free variable, but for rounding


class Ledger:
    def __init__(self) -> None:
        self.spent = 0
        self.credit: float = 0
        self.to_come = math.inf
        self._history: list[tuple[int, float]] = []  # products spent, and the gradient then

    def record(self, products: int) -> None:
        self.spent += products
        self.credit += products

    def grant(self, credit: float) -> None:
        """Set the credit, for a run that has already shown itself to be long."""
        self.credit, self.to_come = credit, math.inf

    def forecast(self, unheld_gradient: Floats, gtol: float) -> None:
        """Suppose that the gradient goes on falling at its rate over the later products."""
        residual, history = largest_magnitude(unheld_gradient), self._history
        history.append((self.spent, residual))
        spent_before, before = next(
            (entry for entry in reversed(history) if entry[0] <= _EARLIER_SHARE * self.spent), history[0]
        )
        self.to_come = _PRODUCTS_PER_VARIABLE * int(np.count_nonzero(unheld_gradient))
        if 0 < residual < before:
            left = math.log(max(residual / (gtol or _DEFAULT_REDUCTION * max(history[0][1], before)), 1))
            self.to_come = min(self.to_come, (self.spent - spent_before) * left / math.log(before / residual))

    def pays(self, price: float) -> bool:
        return self.credit >= price * (_DOWN_PAYMENT if self.to_come >= price else _BUY_REGARDLESS)

    def until_next_decision(self, price: float) -> float:
        """Products to spend before asking again. Each decision restarts the search, so they grow rarer."""
        return max(_DOWN_PAYMENT * price - self.credit, self.spent / 2)
