"""How numbers are printed."""

import pytest

from ucbms_jax._util.numerals import as_typed, numeral


@pytest.mark.parametrize(
    "value, digits, text",
    [
        (0.05, None, "0.05"),
        (-0.0, None, "0"),
        (1e-4, None, "0.0001"),
        (4e-10, None, "4e-10"),
        (50818.3, 3, "50,800"),
        (999_999.7, None, "1e6"),
        (-7.80791e10, 3, "-7.81e10"),
        (10**400, None, "1e400"),
        (2**20 + 1, None, "1,048,577"),
        (float("inf"), 3, "inf"),
    ],
)
def test_the_style_of_numbers(value, digits, text):
    assert numeral(value, digits) == text


def test_a_setting_is_printed_as_it_is_typed():
    values = 0.9999999, 302_630_415, 1000, 3.999999999999999e-11, 10**18 + 1, False, "first"
    assert " ".join(map(as_typed, values)) == "0.9999999 3.02630415e8 1000 4e-11 1e18 false first"
