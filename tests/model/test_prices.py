import math

import pytest
from support import account_with

from aasn_scipy._model import prices
from aasn_scipy._sparsity.estimator import Offer, Purchase


def first_purchase(offer, steady_share=1.0, **account):
    """The calls spent on steps by the time that the offer is taken."""
    return next(
        (
            spent
            for spent in range(100_000)
            if prices.buys(offer, account_with(stepping=spent, steady=steady_share * spent, **account))
        ),
        math.inf,
    )


@pytest.mark.parametrize("purchase", [Purchase.COLORING, Purchase.SPARSE_ESTIMATE])
def test_cheap_pattern_is_used_at_once(purchase):
    assert first_purchase(Offer(purchase, 6)) == 0


@pytest.mark.parametrize("purchase", [Purchase.SURVEY, Purchase.DETECTION, Purchase.SPARSE_ESTIMATE])
@pytest.mark.parametrize("price", [25, 400, 5000])
@pytest.mark.parametrize("to_come", [0, 100, math.inf])
def test_wrong_forecast_costs_a_constant_factor_either_way(purchase, price, to_come):
    assert price / 4 <= first_purchase(Offer(purchase, price), to_come=to_come) <= 6 * price


def test_run_near_its_end_waits_longer():
    offer = Offer(Purchase.DETECTION, 400)
    assert first_purchase(offer, to_come=300) > 10 * first_purchase(offer, to_come=3000)


def test_earlier_purchases_count_against_the_next():
    offer = Offer(Purchase.DETECTION, 100)
    assert first_purchase(offer, buying=300) >= 3 * first_purchase(offer)


@pytest.mark.parametrize("purchase", [purchase for purchase in Purchase if purchase is not Purchase.GIVEN])
def test_small_budget_goes_into_steps(purchase):
    assert first_purchase(Offer(purchase, 6), left=11) == math.inf > first_purchase(Offer(purchase, 6), left=12)


def test_changing_pattern_is_not_chased():
    waits = [first_purchase(Offer(Purchase.DETECTION, 100, failures)) for failures in range(4)]
    assert all(later >= 3 * earlier for earlier, later in zip(waits, waits[1:], strict=False))


def test_changing_pattern_never_leads_to_a_dense_estimate():
    offer, account = Offer(Purchase.DENSE_ESTIMATE, 1500, failures=1), account_with(stepping=1e9, steady=1e9)
    assert not any(rule(offer, account) for rule in (prices.buys, prices.affords, prices.finishes))


def test_dense_estimate_waits_for_a_steady_hessian():
    offer = Offer(Purchase.DENSE_ESTIMATE, 30)
    assert 30 < first_purchase(offer) < 90 < first_purchase(offer, steady_share=0) / 10 < math.inf


def test_crowded_matrix_waits_for_the_work_of_using_it():
    light, crowded = (Offer(Purchase.SPARSE_ESTIMATE, 20, density=density) for density in (10, 150))
    assert first_purchase(light) < 20 and first_purchase(crowded) > 1000


@pytest.mark.parametrize(("price", "since", "expected"), [(6, 0, True), (20, 19, False), (20, 40, True)])
def test_renewal_once_the_steps_have_cost_about_as_much(price, since, expected):
    assert prices.renews(Offer(Purchase.SPARSE_ESTIMATE, price), account_with(since_estimate=since)) == expected


def after_newton_steps(lengths, stepping=100):
    account = account_with(stepping=stepping)
    for length in lengths:
        account.judge_newton_step(length)
    return account


def test_matrix_rests_only_if_most_newton_steps_are_cut_short():
    assert prices.rests(after_newton_steps([0.1, 0.1, 0.1, 1] * 10))
    assert not prices.rests(after_newton_steps([0.1, 1] * 100))


def test_whole_steps_after_a_deep_cut_do_not_make_up_for_it():
    assert prices.rests(after_newton_steps([1e-4, 1, 1] * 10))


def test_rest_is_in_proportion_to_the_run_and_ends():
    account = after_newton_steps([0.1] * 40)
    account.rest()
    assert not prices.rests(account)
    assert 200 <= first_purchase(Offer(Purchase.SPARSE_ESTIMATE, 3), rests_until=account.rests_until) <= 1000


def test_last_digits_are_bought_only_for_a_share_of_the_run():
    offer = Offer(Purchase.SPARSE_ESTIMATE, 50)
    assert prices.finishes(offer, account_with(stepping=500)) and not prices.finishes(offer, account_with(stepping=50))


def test_forecast_of_a_steady_rate():
    account = account_with()
    for account.stepping in range(1, 41):
        account.forecast(10 ** (-account.stepping / 10), target=1e-9)
    assert account.to_come == pytest.approx(50)


@pytest.mark.parametrize(("residual", "to_come"), [(1.0, math.inf), (1e-10, 0)])
def test_forecast_without_progress(residual, to_come):
    account = account_with()
    for account.stepping in range(1, 9):
        account.forecast(residual, target=1e-9)
    assert account.to_come == to_come


@pytest.mark.parametrize("steps", [20, 100, 5000])
def test_checks_take_a_small_share(steps):
    assert 1 <= prices.products_for_checks(account_with(stepping=steps), are_costly=False) <= steps / 20
