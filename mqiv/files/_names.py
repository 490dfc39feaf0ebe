"""Match the names that a user types to the columns, header rows and tables of a file."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

from mqiv._errors import DataError, suggestion
from mqiv._inputs.syntax import folded as folded

# Stata/MP, the widest of the usual sources, stops at 120,000 variables.
MAX_COLUMNS = 150_000
HEADER_SEARCH_ROWS = 200

Rows = Sequence[Sequence[str]]


def check_width(width: int) -> None:
    if width > MAX_COLUMNS:
        raise DataError(f"it has {width:,} columns, and the limit is {MAX_COLUMNS:,}. Save only the columns you need.")


def match_columns(requested: Sequence[str] | None, header: Sequence[str], hint: str = "") -> dict[str, int]:
    """The position in `header` of each requested name; with no request, of each column that has a name."""
    check_width(len(header))
    exact, loose = defaultdict(list), defaultdict(list)
    for position, name in enumerate(header):
        exact[name].append(position)
        loose[folded(name)].append(position)
    named = [name.strip() for name in header if name.strip()]
    owners: dict[int, str] = {}
    for name in named if requested is None else requested:
        positions = exact.get(name) or loose.get(folded(name))
        if not positions:
            raise DataError(f"there is no column {name!r}. {suggestion(name, named)}{hint}")
        if len(positions) > 1:
            rivals = " and ".join(f"{header[each]!r} (column {each + 1})" for each in positions[:3])
            raise DataError(f"{name!r} could be {rivals}. Give the exact name, or rename one in the file.")
        if owners.setdefault(positions[0], name) != name:
            raise DataError(
                f"{owners[positions[0]]!r} and {name!r} are both the column {header[positions[0]]!r}. Name it once."
            )
    return {name: position for position, name in owners.items()}


def count_matches(requested: Sequence[str] | None, row: Sequence[str]) -> int:
    return len({folded(name) for name in requested}.intersection(map(folded, row))) if requested else 0


def is_blank(row: Sequence[str]) -> bool:
    return not any(cell.strip() for cell in row)


def extent(row: Sequence[str]) -> int:
    """The number of cells up to the last one that is filled."""
    return next((position for position in range(len(row), 0, -1) if row[position - 1].strip()), 0)


def find_header(rows: Rows, requested: Sequence[str] | None) -> int:
    """The index of the row of column names: the one with most requested names, else the first of full width."""
    matches = [count_matches(requested, row) for row in rows]
    if any(matches):
        return max(range(len(rows)), key=lambda index: (matches[index], extent(rows[index]) > 1))
    lengths = Counter(len(row) for row in reversed(rows) if not is_blank(row))
    usual = lengths.most_common(1)[0][0]
    width = max(extent(row) for row in rows if len(row) == usual)
    return next(index for index, row in enumerate(rows) if extent(row) >= width or _is_most_of(row, width))


def _is_most_of(row: Sequence[str], width: int) -> bool:
    return sum(bool(cell.strip()) for cell in row) > max(2, width / 2)


def check_header(rows: Rows, index: int, requested: Sequence[str] | None) -> None:
    """Refuse a detected header that is really data, or that would leave data above it unread."""
    width = extent(rows[index])
    if not count_matches(requested, rows[index]) and _count_figures(rows[index]) == width:
        raise DataError(
            "the table starts with numbers, not column names. Add a row of names, or point to it with --header-row."
        )
    for row in rows[:index]:
        if extent(row) >= width - 1 and _count_figures(row) > max(1, width / 2):
            raise DataError(
                f"there seem to be data above the column names ({', '.join(row[:4])}). Keep one table in the file, "
                "or confirm where it starts with --header-row."
            )


def _count_figures(row: Sequence[str]) -> int:
    return sum(cell.strip().lstrip("+-").replace(".", "").replace(",", "").isdigit() for cell in row)


def choose_table(headers: Mapping[str, Sequence[str]], requested: Sequence[str] | None, flag: str) -> str:
    """The one table, among several in a file, that has the most of the requested columns."""
    matches = {name: count_matches(requested, header) for name, header in headers.items()}
    most = max(matches.values())
    best = [name for name, count in matches.items() if count == most]
    if len(best) > 1:
        raise DataError(f"it holds several tables: {', '.join(map(repr, best[:20]))}. Choose one with {flag}.")
    return best[0]
