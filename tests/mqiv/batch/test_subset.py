import operator

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mqiv.batch._subset import parse, select

TABLE = pd.DataFrame(
    {
        "age": [20, 30, 40, 50],
        "home region": pd.Categorical(["north", "St John's", "a, and b", "north"]),
        "b<c": [0.5, -1.0, 0.5, 2.0],
        "paid": [True, False, False, True],
        "gap": [1.0, np.nan, 2.0, 1.0],
    }
)


def rows(*subset, missing="raise"):
    return select(TABLE, parse(subset), missing).index.tolist()


@pytest.mark.parametrize(
    ("subset", "expected"),
    [
        (["age>=30", "age < 50"], [1, 2]),
        (["age > 20 and home region = north"], [3]),
        (["age in 20, 40.0"], [0, 2]),
        (["home region not in north,St John's"], [2]),
        (['home region == "a, and b"'], [2]),
        (["'b<c' <= -1e0"], [1]),
        (["paid == yes"], [0, 3]),
        (["paid != True"], [1, 2]),
        (["age != 30", "gap == 1"], [0, 3]),  # the row with a gap is out whatever the gap holds
    ],
)
def test_conditions(subset, expected):
    assert rows(*subset) == expected


@pytest.mark.parametrize(
    "text",
    ["age", "age >", "> 3", "and", "20 < age < 40", "age > old", "age == 20, 30", "age > 20 or paid", "print(1)"],
)
def test_anything_else_is_refused(text):
    with pytest.raises(ValueError, match="not understood"):
        parse([text])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("home region != nort", "Did you mean 'north'"),
        ("home region > 3", "must be numeric, but row 0 holds 'north'"),
        ("age > 99", "None of the 4 rows"),
        ("gap != 2", r"1 row\(s\) with a missing value, first in row 1"),
    ],
)
def test_conditions_that_do_not_suit_the_data(text, message):
    with pytest.raises(ValueError, match=message):
        rows(text)


def test_undecided_rows_are_counted_when_dropped():
    with pytest.warns(UserWarning, match=r"1 row\(s\).*dropped"):
        assert rows("gap != 2", missing="drop") == [0, 3]


@settings(derandomize=True, database=None, deadline=None)
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=6))
def test_comparisons_agree_with_python(values):
    table = pd.DataFrame({"v": values})
    for sign, compare in {"<=": operator.le, ">=": operator.ge, "==": operator.eq}.items():
        kept = select(table, parse([f"v{sign}{values[0]!r}"]), "raise")["v"].tolist()
        assert kept == [value for value in values if compare(value, values[0])]
