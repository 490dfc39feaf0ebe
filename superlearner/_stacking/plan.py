"""Which training sets are needed, and what each must predict."""

from dataclasses import dataclass

from superlearner._types import Parts

STACKINGS = ("nested", "short")
# Two folds leave no other outer folds to serve as inner ones, so each is cut into this many parts.
_PARTS_OF_A_HALF = 3


@dataclass(frozen=True)
class Stage:
    """One ensemble: the fits that choose its weights, the fit that it uses, and the parts that it predicts."""

    inner: dict[int, Parts]  # a part, and the training set whose predictions for it choose the weights
    final: Parts
    held_out: Parts


@dataclass(frozen=True)
class Plan:
    stages: tuple[Stage, ...]
    n_folds: int
    parts_per_fold: int = 1
    nested: bool = False
    least_scored_share: float = 1.0  # of the cells, on which the weights are chosen

    @property
    def n_parts(self) -> int:
        return self.n_folds * self.parts_per_fold

    @property
    def deciding_stages(self) -> tuple[Stage, ...]:
        """Those that choose weights. Without nesting, the first chooses for all."""
        return self.stages if self.nested else self.stages[:1]

    @property
    def is_k_fold(self) -> bool:
        """Whether every inner fit leaves out just one part, as time-ordered ones do not."""
        return all(stage.inner == _leave_one_out(stage.final) for stage in self.stages)

    def inner_fits(self) -> dict[Parts, Parts]:
        """Each distinct inner training set with the parts that it predicts.

        Outer fold j's inner fit without k is also outer fold k's without j, which halves the work of nesting.
        """
        wanted: dict[Parts, set[int]] = {}
        for stage in self.stages:
            for part, training in stage.inner.items():
                wanted.setdefault(training, set()).add(part)
        return {training: tuple(sorted(parts)) for training, parts in wanted.items()}


def _leave_one_out(parts: Parts) -> dict[int, Parts]:
    return {left: tuple(part for part in parts if part != left) for left in parts}


def check_stacking(stacking: str) -> None:
    """Raise ValueError unless `stacking` is known.

    Parameters
    ----------
    stacking : str
        "nested" or "short".
    """
    if stacking not in STACKINGS:
        raise ValueError(f'stacking must be "nested" or "short", not {stacking!r}.')


def cross_fit_plan(n_folds: int, stacking: str, least_scored_share: float = 0.0) -> Plan:
    check_stacking(stacking)
    if stacking == "short":
        shared = _leave_one_out(tuple(range(n_folds)))
        return Plan(tuple(Stage(shared, shared[fold], (fold,)) for fold in range(n_folds)), n_folds)
    width = _PARTS_OF_A_HALF if n_folds == 2 else 1
    stages = []
    for fold in range(n_folds):
        training = tuple(part for part in range(n_folds * width) if part // width != fold)
        stages.append(Stage(_leave_one_out(training), training, tuple(range(fold * width, (fold + 1) * width))))
    return Plan(tuple(stages), n_folds, width, nested=True, least_scored_share=least_scored_share)
