from comparisons import approx


def test_small_numbers_are_compared_by_their_digits():
    assert approx(1e-13) != 2e-13 and approx(1e-13, rel=0.1) != 2e-13 and approx(0) != 1e-300
    assert approx(1e-13) == 1.0000001e-13 and approx([1e-13], rel=0.1) == [1.05e-13]


def test_an_absolute_tolerance_brings_no_relative_one():
    assert approx(0, abs=1e-9) == 1e-10 and approx(1e9, abs=1e-3) != 1e9 + 1
    assert approx(1e9, rel=1e-6, abs=1e-3) == 1e9 + 1
