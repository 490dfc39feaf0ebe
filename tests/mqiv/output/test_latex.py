import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import mqiv
from mqiv._output.tables import Table

ROWS = mqiv.datasets.simulate(800, random_state=3)
RESULT = mqiv.estimate_from_predictions(ROWS, mqiv.datasets.true_nuisances(ROWS), **ROWS.attrs["roles"])
LONG = [
    "All participants with complete follow-up",
    "household_income_before_transfers_2019",
    "Erwerbsminderungsrenten",
    "receivedPersonalInvitationLetter",
]


def test_long_names_are_never_cut_within_a_word():
    source = mqiv.compare(dict.fromkeys(LONG, RESULT)).to_latex()
    for word in ("participants", "follow-up", "household", "transfers", "Erwerbsminderungsrenten", "Invitation"):
        assert word in source


def test_published_tables_have_words_for_code_names_but_keep_a_users_own():
    for analysis in (
        RESULT,
        RESULT.exclusion_test(),
        RESULT.robust_set(),
        RESULT.diagnostics(),
        RESULT.subgroups(ROWS.x1 > 0.5),
    ):
        for source in (analysis.to_latex(), analysis.to_markdown()):
            assert not re.search(r"\\_|\batt ", source)
    assert "\nwald & " in RESULT.projection({"wald": ROWS.x1}, n_draws=100).to_latex()


def test_a_table_has_one_label():
    wide = mqiv.compare([RESULT] * 12, title="Hours worked, größe")
    assert re.findall(r"\\label{(.*)}", wide.to_latex()) == ["tab:hours-worked-groe"]
    assert r"\label{tab:main}" in wide.to_latex(label="tab:main")
    with pytest.raises(ValueError, match="label takes"):
        wide.to_latex(label=r"}\input{x")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("points", [10, 12])
def test_tables_of_any_names_and_size_fit_the_page(points, tmp_path):
    rng = np.random.default_rng(points)
    words = [*LONG, "WWW MMM", "x" * 70, "a", "log(pay)/hours", "of the", "2019", "région=Île-de-France"]
    tables = [mqiv.compare(dict.fromkeys(LONG, RESULT), intervals=True).to_latex()]
    for number in range(12):
        n_rows, n_columns = rng.integers(1, 50), rng.integers(1, 10)
        names = [" ".join(rng.choice(words, rng.integers(1, 3))) for _ in range(n_rows + n_columns + 2)]
        values = rng.normal(size=(n_rows, n_columns)) * 10.0 ** rng.integers(-6, 11, n_columns)
        table = pd.DataFrame(values, index=names[:n_rows], columns=names[n_rows:-2])
        tables.append(Table(names[-1], table, (names[-2],), rule=1 if number % 2 else None).latex(3, f"tab:{number}"))
    body = "\n\\clearpage\n".join(tables)
    (tmp_path / "paper.tex").write_text(
        f"\\documentclass[{points}pt]{{article}}\\usepackage{{booktabs}}\\begin{{document}}\n{body}\n\\end{{document}}",
        "utf-8",
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", "paper.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout
    assert not re.findall("Overfull.*|.*too large.*", run.stdout)
