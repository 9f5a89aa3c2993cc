import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad, solve_ivp

from torchmv.exact import AffineSolution, GaussianSolution


def riccati(p, q, r, start):
    return AffineSolution((p, q / 4), (3 * q / 4, r), (1, 0), start)


def integrated(p, q, r, start, t):
    def rate(_, a):
        return p + q * a + r * a * a

    return solve_ivp(rate, (0, t), [start], "DOP853", rtol=1e-13, atol=1e-14).y[0, -1]


TINY = [0.0, 1e-15, -1e-15, 1e-9, -1e-9]
numbers = st.sampled_from([*TINY, 1.0, 2.0, -2.0]) | st.floats(-3, 3)


@settings(max_examples=150)
@given(numbers, numbers, numbers, numbers)
def test_the_mean_solves_the_riccati_equation(p, q, r, start):
    solution = riccati(p, q, r, start)
    t = min(1.0, 0.9 * solution.explosion_time())
    assert solution.mean(t) == pytest.approx(integrated(p, q, r, start, t), rel=1e-9, abs=1e-10)


@pytest.mark.parametrize("tiny", TINY)
def test_no_digits_are_lost_at_the_borders_between_cases(tiny):
    for case in [(1 + tiny, 2, 1, -0.5), (1, -1, tiny, 0.5), (1, tiny, 0, 2), (1, tiny, tiny, 0)]:
        assert riccati(*case).mean(1) == pytest.approx(integrated(*case, 1), rel=1e-11, abs=1e-12)


@pytest.mark.parametrize(
    "case",
    [(1, 0, 1, 0), (2, 1, 1, -3), (-1, 1, -2, 1), (0, 1, 1, 2), (1, 2, 1, 0), (1, -3, 1, 4)],
)
def test_the_explosion_time_is_the_time_to_reach_infinity(case):
    p, q, r, start = case
    expected, _ = quad(lambda a: 1 / (p + q * a + r * a * a), start, math.copysign(math.inf, r))
    solution = riccati(*case)
    assert solution.explosion_time() == pytest.approx(expected, rel=1e-8)
    assert solution.explosion_time(0.9 * expected) == math.inf
    for ask in (solution.mean, solution.variance):
        with pytest.raises(ValueError, match=f"explodes at t = {expected:.9g}"[:-2]):
            ask(1.01 * expected)


@pytest.mark.parametrize(
    ("case", "limit"),
    [((0, 1, -1, 0.1), 1), ((2, -3, 1, 1.9), 1), ((2, -3, 1, 2), 2), ((1, 2, 1, -2), -1)],
)
def test_solutions_that_last_reach_their_equilibrium(case, limit):
    solution = riccati(*case)
    assert solution.explosion_time() == math.inf
    assert solution.mean(1e12) == pytest.approx(limit, rel=1e-10)


def test_a_faint_quadratic_term_explodes_late_and_none_never():
    assert riccati(0, 1, 1e-20, 1).explosion_time() == pytest.approx(20 * math.log(10))
    linear = riccati(0, 1, 0, 1)
    assert linear.explosion_time() == math.inf
    assert linear.mean(100) == pytest.approx(math.exp(100), rel=1e-13)
    with pytest.raises(ValueError, match="overflows float64"):
        linear.mean(1000)


def test_the_variance_of_shimizu_yamada():
    solution = AffineSolution((0, 0.5), (-2, 0), (0.7, 0), mean=1.0, variance=0.3)
    expected = 0.3 * math.exp(-2) + 0.49 * (1 - math.exp(-2)) / 4
    assert solution.variance(0.5) == pytest.approx(expected, rel=1e-10)


def test_the_general_system_detects_the_same_explosion():
    affine = AffineSolution((1, 0.5), (-0.2, 1), (0.3, 0.1), 0.2, 0.1)
    general = GaussianSolution(
        lambda u: 1 + u / 2, lambda u: u - 0.2, lambda u: 0.3 + u / 10, 0.2, 0.1
    )
    end = affine.explosion_time()
    assert general.explosion_time(10) == pytest.approx(end, rel=1e-9)
    assert general.variance(0.999 * end) == pytest.approx(affine.variance(0.999 * end), rel=1e-6)


def test_bad_pairs():
    with pytest.raises(ValueError, match=r"a1 must be a pair \(constant, slope\), got 1.0"):
        AffineSolution((0, 0), 1.0, (1, 0))
    with pytest.raises(ValueError, match="b must be finite, got inf"):
        AffineSolution((0, 0), (0, 0), (1, math.inf))
