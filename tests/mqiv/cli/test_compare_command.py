from pathlib import Path

import pytest

import mqiv

pytestmark = pytest.mark.filterwarnings("ignore::mqiv.OverlapWarning")
FILES = '[comparison]\nlatex = "t.tex"\nmarkdown = "t.md"\nhtml = "t.html"\ndigits = 2\n'


def test_a_batch_and_the_command_write_the_table_of_the_call(cli, write_jobs):
    jobs = """save = "{name}.mqiv"
        [[jobs]]
        name = "all"
        [[jobs]]
        name = "broken"
        outcome = "absent"
        [[jobs]]
        name = "north"
        subset = "region == north"
        """
    write_jobs(jobs + FILES)
    batch = cli("batch jobs.toml")
    table = mqiv.compare({name: mqiv.load(f"{name}.mqiv") for name in ("all", "north")})
    command = cli("compare all.mqiv north.mqiv --latex c.tex --markdown c.md --html c.html --digits 2")
    assert (batch.status, command.status) == (1, 0)
    assert batch.out == command.out and "region == north" in batch.out
    for suffix, source in {"tex": table.to_latex(2), "md": table.to_markdown(2), "html": table.to_html(2)}.items():
        assert source in Path(f"t.{suffix}").read_text("utf-8") == Path(f"c.{suffix}").read_text("utf-8")
    named = cli("compare north.mqiv all.mqiv --names 'In the north,Everyone' --estimands att --level 0.8 --json").json
    assert named["results"]["Everyone"]["estimates"]["att"]["ci_lower"] == mqiv.load("all.mqiv").confint(0.8)[0]
    for flags, message in {
        "--names one": "as many different headings",
        "--latex all.mqiv": "also an input",
        "people.csv": "not a saved mqiv result",
        "--digits many": "--digits",
    }.items():
        run = cli(f"compare all.mqiv north.mqiv {flags}")
        assert run.status == 2 and message in run.err


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('htm = "t.html"', "Did you mean 'html'"),
        ('latex = "people.csv"', "also an input"),
        ('estimands = "att"', "no job"),
    ],
)
def test_a_bad_comparison_stops_the_batch_before_any_fit(cli, write_jobs, keys, message):
    write_jobs(f'[[jobs]]\nestimands = "wald"\n[comparison]\n{keys}')
    run = cli("batch jobs.toml")
    assert run.status == 2 and message in run.err and "started" not in run.err
