import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mqiv._wording import counted, decimals, listed, p_value_text, percentage, rounded


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.sampled_from([0.0, 1.0, 10.0, -0.125, 1e6]), st.floats(-1, 1), st.integers(0, 20), st.integers(0, 12))
def test_a_rounded_number_keeps_its_side_of_a_mark(mark, step, power, places):
    value = mark + step * 10.0**-power
    shown = float(decimals(value, places, [mark]).replace(",", ""))
    assert (shown < mark, shown > mark) == (value < mark, value > mark)
    assert shown == pytest.approx(value, abs=0.51 * 10.0**-places, rel=0.006)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (decimals(9.96, 1, [10]), "9.96"),
        (decimals(1234.56, 1, [10]), "1,234.6"),
        (rounded(-0.04, 1), "-0.04"),
        (rounded(1.2345, 0.13), "1.23"),
        (rounded(-0.0), "0.00"),
        (percentage(0.9996), "99.96%"),
        (percentage(1.0), "100%"),
        (p_value_text(0.04996), "p = 0.04996"),
        (p_value_text(0.0), "p < 0.001"),
        (counted(1, "row") + ", " + counted(1200, "row"), "1 row, 1,200 rows"),
        (listed(list("abcdef")), "a, b, c, d and 2 more"),
        (listed(list("abcdef"), None), "a, b, c, d, e and f"),
    ],
)
def test_examples(text, expected):
    assert text == expected
