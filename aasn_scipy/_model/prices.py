"""What to buy, and when. Prices are counted in gradients and work in multiply-adds; seconds are never counted.

| purchase                              | made when                                                            |
|---------------------------------------|----------------------------------------------------------------------|
| any                                   | only if `maxfun` leaves as much again for steps                      |
| an estimate on a cheap sparse pattern | at once, and anew for every step                                     |
| the user's `hess`                     | at once, unless it is so crowded that steps may well finish first    |
| survey, detection, any other estimate | more steps seem to lie ahead than it costs, and all purchases so far |
|                                       | stay within a share of the steps, spent and forecast                 |
| any of those after a pattern failed   | the same, with a smaller share for each failure; nothing dense       |
| nothing, for a while                  | Newton steps keep being cut short                                    |
| a renewal                             | the steps since the last one have cost about as much, or an exact    |
|                                       | step has gone too far for corrections to follow                      |

The forecast is believed only up to a multiple of what has been spent. So an easy run ends before anything is bought,
and a wrong guess costs at most a constant factor.
"""

import math

from aasn_scipy._sparsity.estimator import Offer, Purchase

_CHEAP = 10  # colours, as for a stencil in the plane; a Newton step's own work is worth about as many calls
_SHARE = 0.4  # of the steps, spent and forecast
_BELIEVED = 7  # times the steps spent
_WORTHWHILE = 2  # prices still to come in steps, since a matrix will also need renewing
_SHARE_AFTER_FAILURE = 0.25  # of the share before
_CROWDED = 20  # using d entries a variable costs about d² / this many steps in work, however few the colours
_MANY_ENTRIES = 20_000  # below this, a Newton step's own work is mostly the interpreter's
_CROWDED_GIVEN = 80  # entries a variable; calling, reading and solving cost about as many steps
_DENSE_AFTER = 2.5  # prices; n steps teach the corrections about as much as a dense estimate would
_UNSTEADY_SHARE = 0.05  # of steps in which the Hessian changes, so that an estimate would soon be stale
_KEEPS_FAILING = 15  # Newton steps; beside a hinge penalty most are cut short, and a curved valley has a few
_REST, _TURN = 6, 1.1  # the calls on steps grow by these factors without a matrix, and at least with one
_RENEWAL = 1.5  # prices, spent on steps since the last estimate
_CHECK_SHARE = 0.03  # of the run, for the search for negative curvature
_FEWEST_CHECKS = 1  # sweeps, after the product that starts them
_CHECKS_AT_THE_START = 20  # a start that is already stationary is often a saddle by symmetry


class Account:
    """A run's spending, in gradients."""

    def __init__(self) -> None:
        self.stepping = 0.0
        self.steady = 0.0  # of that, on steps between which the Hessian did not seem to change
        self.buying = 0.0  # on the way to a first matrix; renewals are paid for by the steps between them
        self.since_estimate = 0.0  # on steps, their own work included
        self.cut_short = 0.0  # Newton steps that the line search shortened, less those since that it did not
        self.saved_ahead = 0  # steps that a matrix at the trial point saved from being cut short, less the others
        self.has_missed = False  # whether the last step showed the matrix to be far off
        self.rests_until = 0.0  # the value of `stepping` at which a matrix is wanted again
        self.left = math.inf
        self.to_come = math.inf  # on steps, if nothing is bought
        self._lows: list[tuple[float, float]] = []  # `stepping`, and the least residual until then

    def judge_newton_step(self, length: float, is_convex: bool = True, price: float = 0.0) -> None:
        """A cut counts once for each power of ten, since damping then makes as many whole steps that prove nothing.

        One on an indefinite matrix counts for more, and more so if the run has barely begun. Then `price` exceeds what
        the steps have cost, and the rest that follows is short.
        """
        if is_convex:
            weight = max(1.0, -math.log10(length))
        else:
            weight = max(_KEEPS_FAILING / 3, 1.5 * price * (self.stepping < price))
        self.cut_short = max(0, self.cut_short + (weight if length < 1 else -1))

    def rest(self, price: float = 0.0) -> None:
        self.cut_short, self.rests_until = 0, max(_REST * self.stepping, self.stepping + 3 * price)

    def forecast(self, residual: float, target: float) -> None:
        """Suppose that the residual goes on falling at its rate over the later half of the steps."""
        lows = self._lows
        lows.append((self.stepping, now := min(residual, lows[-1][1]) if lows else residual))
        then, before = lows[(len(lows) - 1) // 2]
        if now <= target:
            self.to_come = 0.0
        elif 0 < target < now < before:
            self.to_come = (self.stepping - then) * math.log(now / target) / math.log(before / now)
        else:
            self.to_come = math.inf


def offer_of_given(variables: int, entries: int) -> Offer:
    """The user's `hess` is priced by its entries, since its time is never measured."""
    density = entries / variables
    if entries <= _MANY_ENTRIES:
        return Offer(Purchase.GIVEN, 0)
    if density <= _CROWDED_GIVEN or entries <= _CHEAP * _MANY_ENTRIES:
        return Offer(Purchase.GIVEN, 0.6 * min(density, _CROWDED_GIVEN))
    # About ten Newton steps' worth. The fuller the matrix, the more a gradient must cost too.
    return Offer(
        Purchase.GIVEN, min(density, 3 * variables / density), wait=min(10 * density, 60 * variables / density)
    )


def affords(offer: Offer, account: Account) -> bool:
    """The one condition on a matrix that a run needs in order to go on or to end."""
    if offer.purchase is Purchase.GIVEN:
        return True
    return 2 * offer.calls <= account.left and not (offer.failures and offer.purchase is Purchase.DENSE_ESTIMATE)


def is_cheap(offer: Offer) -> bool:
    return offer.purchase in (Purchase.COLORING, Purchase.SPARSE_ESTIMATE) and offer.calls <= _CHEAP


def buys(offer: Offer, account: Account) -> bool:
    """For a run without a matrix."""
    if not affords(offer, account) or account.stepping < account.rests_until:
        return False
    if offer.purchase is Purchase.GIVEN:
        return account.stepping >= offer.wait and account.to_come + account.stepping / _BELIEVED >= offer.wait / 2
    if offer.purchase is Purchase.DENSE_ESTIMATE:
        credit = account.steady + _UNSTEADY_SHARE * account.stepping
        if credit < _DENSE_AFTER * offer.calls:
            return False
    if is_cheap(offer):
        return True
    if account.stepping < offer.density**2 / _CROWDED:
        return False
    steps = account.stepping + min(account.to_come, _BELIEVED * account.stepping)
    allowance = _SHARE * _SHARE_AFTER_FAILURE**offer.failures * steps
    is_needed = max(account.to_come, _SHARE * account.stepping) >= _WORTHWHILE * offer.calls
    return is_needed and account.buying + offer.calls <= allowance


def is_renewed_every_step(offer: Offer) -> bool:
    return offer.calls <= (0 if offer.purchase is Purchase.GIVEN else _CHEAP)


def renews(offer: Offer, account: Account) -> bool:
    """For a run whose matrix has stopped predicting the gradient."""
    return affords(offer, account) and (
        is_renewed_every_step(offer)
        or (account.has_missed and not offer.wait)
        or account.since_estimate >= _RENEWAL * offer.calls
    )


def looks_ahead(offer: Offer, account: Account) -> bool:
    """Whether a trial that has climbed a valley's wall gets a matrix of its own."""
    is_renewed_anyway = not offer.wait if offer.purchase is Purchase.GIVEN else is_renewed_every_step(offer)
    return is_renewed_anyway and affords(offer, account) and account.saved_ahead >= 0


def rests(account: Account) -> bool:
    """Whether to go without a matrix for a while. The turns of each layer grow in proportion to the run."""
    return account.cut_short >= _KEEPS_FAILING and account.stepping >= _TURN * account.rests_until


def finishes(offer: Offer, account: Account) -> bool:
    """For a run that has lost its pattern and is about to end. By now that has most likely stopped changing."""
    return affords(offer, account) and offer.calls <= _SHARE * account.stepping and not account.rests_until


def work_of_a_call(variables: int, entries: int) -> float:
    """A guess from the Hessian's size. Measured gradients took from a third of this to three times as much."""
    return entries + 40 * variables + 5e4


def products_for_a_step(account: Account) -> int:
    return int(max(30, account.stepping / 2))


def sweeps_for_checks(spent: int, is_hasty: bool) -> int:
    """On a matrix. A run with `gtol` is hasty, since that asks only for a stationary point."""
    return 4 + spent // 20 if is_hasty else 20 + spent // 5


def products_for_checks(account: Account, are_costly: bool) -> int:
    """Products from values alone are `costly`, and a short run goes without."""
    if not account.stepping:
        return _CHECKS_AT_THE_START
    return max(0 if are_costly else _FEWEST_CHECKS, int(_CHECK_SHARE * account.stepping))
