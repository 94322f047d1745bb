import numpy as np
from hypothesis import given
from numpy.testing import assert_allclose
from support import Recorder, pairwise_function, random_bounds, random_symmetric, seeds

from aasn_scipy._calls.calls import Calls
from aasn_scipy._calls.functions import Evaluation
from aasn_scipy._core.box import Box
from aasn_scipy._sparsity.probes import GradientProbe
from aasn_scipy._sparsity.products import Products


@given(seeds)
def test_every_product_is_right_and_taken_inside_the_box(seed):
    random = np.random.default_rng(seed)
    gradient, hessian = pairwise_function(random_symmetric(random, 30))
    box, recorder = Box(*random_bounds(random, 30)), Recorder(gradient)
    x = box.clip(random.normal(size=30))
    calls = Calls(None, Evaluation(recorder, (), value=False, gradient=True), box)
    products = Products(GradientProbe(calls, box, x, gradient(x), np.full(30, 1e-7), epsilon=2e-16))
    for movable in (box.interior(x), ~box.fixed, ~box.fixed):  # the second is the first that points out of the box
        vector = random.normal(size=30) * movable
        assert_allclose(products(vector), hessian(x) @ vector, atol=1e-4)
    assert recorder.stayed_within(box.lower, box.upper)
