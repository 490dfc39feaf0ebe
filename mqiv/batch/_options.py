"""Every option, defined once: `n_folds` in a job file is `--n-folds` on the command line."""

from dataclasses import dataclass, fields
from typing import Any

from mqiv.batch import _values as values
from mqiv.files import ReadOptions

# Only the options that were given, so that the defaults stay those of the Python interface.
Settings = dict[str, Any]


@dataclass(frozen=True)
class Option:
    name: str
    read: values.Reader
    metavar: str
    help: str

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")


def _choice(name: str, choices: tuple[str, ...], description: str) -> Option:
    return Option(name, values.choice(choices), "|".join(choices), f"{description} (default: {choices[0]})")


def _switch(name: str, description: str) -> Option:
    return Option(name, values.switch, "", description)


FILE = Option("file", values.path, "FILE", "CSV, TSV, Parquet, Feather, Stata, SPSS, SAS, R or Excel file")

ROLES = (
    Option("outcome", values.name_or_names, "COLUMNS", "the outcome Y, an expression such as 'log(wage)', or several"),
    Option("event", values.text, "COLUMN", "1 if the event happened and 0 if censored; the outcome is then the time"),
    Option("treatment", values.text, "COLUMN", "the binary treatment A, or a condition such as 'educ > 12'"),
    Option(
        "instrument", values.name_or_names, "COLUMNS", "the quasi-instrument Z: binary, arms or a number; or several"
    ),
    Option("covariates", values.names, "COLUMNS", "the covariates X, such as 'x1,age*,reg1-reg8' (default: none)"),
    Option("fixed_effects", values.names, "COLUMNS", "labels with an effect for each level, as in 'firm + site^wave'"),
    Option("placebos", values.names, "COLUMNS", "columns measured before the instrument, on which to test the model"),
    Option("weights", values.text, "COLUMN", "sampling weights"),
    _choice("weight_kind", ("sampling", "counts"), "whether a row stands for as many observed rows as its weight"),
    Option("cluster", values.name_or_names, "COLUMN[,COLUMN]", "clusters, or two columns for two-way clusters"),
    Option(
        "treatment_level", values.label, "VALUE", "the code or label that means treated, if the coding is not 0 and 1"
    ),
    Option(
        "instrument_level", values.label, "VALUE", "the code or label that means Z = 1, if the coding is not 0 and 1"
    ),
    Option("instrument_kind", values.names, "KINDS", "arms or continuous, for all instruments or each (default: auto)"),
    _choice(
        "missing",
        ("raise", "drop", "keep"),
        "refuse rows with missing values, drop them, or keep those that lack only covariates",
    ),
    Option("missing_outcome", values.choice(["weight"]), "weight", "keep rows that lack the outcome, and correct"),
)

DATA = (
    Option("subset", values.texts, "CONDITION", "rows to keep, such as 'age >= 30 and region in north,south'"),
    Option("folds", values.text, "COLUMN", "your own fold labels"),
    Option("nuisances", values.names, "NAME[=COLUMN],...", "use predictions from the file's columns, and fit nothing"),
)

_READERS: dict[type, tuple[values.Reader, str]] = {
    str: (values.printed, "TEXT"),
    int: (values.whole(), "N"),
    list: (values.printed_list, "LIST"),
}
READING = tuple(
    Option(each.name, values.values_by_column, "[COLUMN=]VALUES", each.metadata["help"])
    if each.name in ("na_values", "keep_values")
    else Option(each.name, *_READERS[each.metadata["type"]], each.metadata["help"])
    for each in fields(ReadOptions)
)

ESTIMATOR = (
    # Spelt out, since the registry would make the help wait for NumPy. A test keeps the two alike.
    Option("estimands", values.names, "NAMES", "some of att, wald, single_arm, direct_effect (default: all)"),
    Option("clip", values.number(), "P", "how near 0 or 1 a predicted probability may come (default: 0.01)"),
)

FITTING = (
    Option("learners", values.names, "LIBRARY", "default, fast, best, paper, or learners such as mean,gam,xgboost"),
    Option(
        "learners_for", values.named_lists, "NUISANCE=LIBRARY", "another library for a nuisance, or for p, e or e1z"
    ),
    Option("tune_trials", values.whole(1), "N", "tune the learners with Optuna, with this many trials a search"),
    Option("tune_seconds", values.number(0), "SECONDS", "tune the learners, stopping each search after this long"),
    Option("instrument_probability", values.probability_or_column, "P|COLUMN", "the known P(Z=1|X) of a trial"),
    Option("horizon", values.numbers, "TIMES", "with --event, when to measure the effect; several give a curve"),
    _choice("measure", ("risk", "restricted_mean"), "the risk of the event by the horizon, or the time without it"),
    Option("n_folds", values.whole(2), "N", "cross-fitting folds (default: 5)"),
    Option("n_repeats", values.whole(1), "N", "repeated splits, combined by their median (default: 1)"),
    _choice("meta", ("convex", "nnls", "logloss", "best"), "how the learners are weighted"),
    _choice("stacking", ("nested", "short"), "weights from each fold's training rows, or one set from all rows"),
    _switch("stabilize", "stabilise the first stage (default); without it, the paper's recipe as printed"),
)

SEED = Option("seed", values.whole(0), "N", "fixes the folds and the learners (default: 0)")

RUNNING = (
    Option("device", values.text, "DEVICE", "auto, cpu, cuda or cuda:N (default: auto)"),
    Option("n_jobs", values.whole(), "N", "threads to use (default: -1, every core)"),
    Option("scheduler", values.text, "ADDRESS", "send the fits to this Dask scheduler, such as tcp://host:8786"),
    Option("checkpoint", values.path, "DIR", "keep finished fits here, so that a rerun resumes"),
    _switch("progress", "show a progress bar (default: on a terminal)"),
)

# Those of `mqiv estimate` alone.
PARTITIONS = (
    _switch("partitioned", "read Parquet a part at a time, on --scheduler or on a local Dask cluster"),
    Option("sample_rows", values.whole(1), "N", "rows that the learners then see; all are scored (default: 1000000)"),
)

ANALYSES = (
    Option("level", values.number(0, 1), "LEVEL", "confidence level (default: 0.95)"),
    Option("subgroups", values.names, "COLUMNS", "the ATT in each group that these covariates form"),
    Option("bins", values.whole(2), "N", "cut the numeric covariates of the subgroups into this many quantile groups"),
    Option("projection", values.names, "COLUMNS", "the best linear projection of the ATT on these covariates"),
    _switch("comparators", "the usual estimates beside ours: OLS, 2SLS, ITT, LATE, adjusted, and mean outcomes"),
    _switch("exclusion_test", "test the exclusion restriction"),
    _switch("overidentification", "test the model on the arms of an instrument that is not binary"),
    _switch("direct_effects", "the direct effect of each such arm"),
    Option("reference", values.label, "ARM", "the arm that those are taken against (default: the first)"),
    _switch("placebo_test", "insist on the placebo tests, which a result with placebos shows anyway"),
    _switch("effect_ratio", "the effect as a ratio, for an outcome that is never negative"),
    _switch("sensitivity", "how the ATT moves with a bias in the direct effect, and the tipping point"),
    Option("bias", values.numbers, "NUMBERS", "the biases to try; implies the sensitivity analysis"),
    _switch("robust_set", "the weak-instrument-robust confidence set"),
    _switch("balance", "the covariates in each arm of the instrument, before and after adjustment"),
    _switch("diagnostics", "first stage, overlap, calibration, influential rows and spread over splits"),
    Option("n_influential", values.whole(1), "N", "influential rows that the diagnostics list (default: 10)"),
    Option("analysis_estimand", values.text, "NAME", "the estimand to analyse, where there is a choice (default: att)"),
    Option("n_draws", values.whole(1), "N", "bootstrap draws for simultaneous intervals (default: 100000)"),
    Option("bootstrap_seed", values.whole(0), "N", "seed of those draws (default: 0)"),
)

SAVE = Option("save", values.path, "FILE", "save the result, rows included, for mqiv analyze or mqiv.load")
EXPORTS = (
    Option("report", values.path, "FILE.html", "write one self-contained page with tables and plots"),
    Option("latex", values.path, "FILE.tex", "write the tables as LaTeX"),
    Option("markdown", values.path, "FILE.md", "write the tables as Markdown"),
    Option("export_nuisances", values.path, "FILE", "write each row's fold and nuisances, as .csv or .parquet"),
)
OUTPUTS = (SAVE, *EXPORTS)
DIGITS = Option("digits", values.whole(0, 15), "N", "decimals in LaTeX and Markdown (default: 3)")
LABEL = Option("label", values.text, "KEY", "the LaTeX label of the table of estimates (default: from its caption)")

# The flags of `mqiv compare`, and the keys of a job file's [comparison].
COMPARISON_FILES = (
    Option("latex", values.path, "FILE.tex", "write the table as LaTeX"),
    Option("markdown", values.path, "FILE.md", "write the table as Markdown"),
    Option("html", values.path, "FILE.html", "write the table as a web page, which a word processor opens too"),
)
COMPARISON = (
    Option("estimands", values.names, "NAMES", "the estimands to show (default: every one that a result holds)"),
    _switch("comparators", "add the usual estimates; or name some of them, such as ols,2sls, among the estimands"),
    _switch("intervals", "show confidence intervals below the standard errors"),
    Option("level", values.number(0, 1), "LEVEL", "their confidence level (default: 0.95)"),
    Option("title", values.text, "TEXT", "the table's caption"),
    Option("digits", values.whole(0, 15), "N", "decimals (default: 3 in the files, 4 on the screen)"),
    *COMPARISON_FILES,
)

GROUPS = {
    "columns and rows": (*ROLES, *DATA),
    "reading the file": READING,
    "estimation": (*ESTIMATOR, *FITTING, SEED),
    "running": RUNNING,
    "data larger than memory": PARTITIONS,
    "analyses": ANALYSES,
    "output": (*OUTPUTS, DIGITS, LABEL),
}
OPTIONS = {option.name: option for group in ((FILE,), *GROUPS.values()) for option in group}
REQUIRED = ("file", "outcome", "treatment", "instrument")


def given(settings: Settings, *options: Option | str) -> Settings:
    """The settings among `options`."""
    names = (option if isinstance(option, str) else option.name for option in options)
    return {name: settings[name] for name in names if name in settings}
