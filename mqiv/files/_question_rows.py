"""The rows of questions, units or import codes that survey programs put between the column names and the data."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from mqiv._inputs.codes import plain
from mqiv._inputs.doubts import warn
from mqiv._inputs.labels import USUAL_MISSING
from mqiv.files._names import Rows
from mqiv.files._options import FileWarning, ReadOptions

# Qualtrics writes two, the most of any export that is known. One more allows for a row of units.
MOST_QUESTION_ROWS = 3
_SEEN_ROWS = 50  # enough to tell which columns hold figures
_QUALTRICS_CODE = re.compile(r"""\{\s*["']ImportId["']\s*:""")
_SURVEY_MONKEY_HEADINGS = ("Response", "Open-Ended Response")
# A number, a date or a time.
_FIGURE = re.compile(r"[-+−]?[.,]?\d[\d.,:/'\sTZeE+-]*")


@dataclass(frozen=True)
class QuestionRows:
    """How many rows to leave out, and each column's question if the export is known to give one."""

    count: int = 0
    questions: Sequence[str] = ()

    def labels(self, positions: dict[str, int]) -> dict[str, str]:
        texts = {
            name: " ".join(self.questions[at].split()) for name, at in positions.items() if at < len(self.questions)
        }
        return {name: text for name, text in texts.items() if text}


def question_rows(rows: Rows, options: ReadOptions) -> QuestionRows:
    """Those to leave out of `rows`, the first filled ones below the names: as the options say, or else as they look."""
    absent = {"", *map(plain, USUAL_MISSING), *(plain(item.rpartition("=")[2]) for item in options.na_values)}
    answers = [[cell.strip() if plain(cell) not in absent else "" for cell in row] for row in rows[:_SEEN_ROWS]]
    found = _recognised(answers)
    if options.skip_rows is None:
        if found.count:
            _warn(
                f"The {found.count} row(s) below the column names ({_start(rows[0])}) look like questions or units, "
                f"and were left out. Confirm that with --skip-rows {found.count}, or keep them with --skip-rows 0."
            )
        return found
    for row in answers[found.count : options.skip_rows]:
        if any(map(_FIGURE.fullmatch, row)):
            _warn(
                f"--skip-rows {options.skip_rows} leaves out a row that looks like data ({_start(row)}). It counts "
                "rows below the column names; for rows above them, use --header-row."
            )
            break
    return found if found.count == options.skip_rows else QuestionRows(options.skip_rows)


def _recognised(rows: Rows) -> QuestionRows:
    for index, row in enumerate(rows[:MOST_QUESTION_ROWS]):
        if any(row) and all(_QUALTRICS_CODE.match(cell) for cell in row if cell):
            return QuestionRows(index + 1, rows[0] if index else ())
    # SurveyMonkey leaves its own columns empty in that row, and the respondent's number is the first of them.
    if len(rows) > 1 and rows[1][0] and not rows[0][0] and any(cell in _SURVEY_MONKEY_HEADINGS for cell in rows[0]):
        return QuestionRows(1)
    count = 0
    while count < min(MOST_QUESTION_ROWS, len(rows)) and not any(map(_FIGURE.fullmatch, rows[count])):
        count += 1
    # The last of those with no figure may be respondents who gave none.
    while count and not _heads_figures(rows[count - 1], rows[count:]):
        count -= 1
    is_whole = all(_heads_figures(row, rows[count:]) for row in rows[:count])
    return QuestionRows(count if is_whole else 0)


def _heads_figures(row: Sequence[str], below: Rows) -> bool:
    """Whether most columns of figures have a word in this row. One word throughout, like "refused", is an answer."""
    columns = zip(row, *(each for each in below if len(each) == len(row)), strict=True)
    heads = [head for head, *cells in columns if any(cells) and all(_FIGURE.fullmatch(cell) for cell in cells if cell)]
    words = [head for head in heads if head]
    return len(set(words)) > 1 and 2 * len(words) > len(heads)


def _start(row: Sequence[str]) -> str:
    return ", ".join([repr(cell[:30]) for cell in row if cell.strip()][:3]) + ", ..."


def _warn(message: str) -> None:
    warn(message, FileWarning)
