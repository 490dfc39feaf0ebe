"""Several sums in one pass over the blocks, since on partitions each pass predicts every row again."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from mqiv._method.blocks import Block, Blocks, Pieces, Slices

T = TypeVar("T")


@dataclass(frozen=True)
class Job(Generic[T]):
    """The arguments of `Blocks.reduce_by_cluster`, and what to make of its two results.

    A job with a `finish` gives pieces for each of `variance.clusterings`, and any other gives none.
    """

    work: Callable[[Block], tuple[Any, list[Pieces]]]
    finish: Callable[[Any, list[Pieces]], Any] | None
    result: Callable[[Any, Any], T]

    @staticmethod
    def of_rows(work: Callable[[Block], T]) -> "Job[T]":
        """One whose results on the blocks are just added up."""
        return Job(lambda block: (work(block), []), None, lambda sums, _: sums)

    def run(self, blocks: Blocks) -> T:
        return self.result(*blocks.reduce_by_cluster(self.work, self.finish or (lambda sums, ways: None)))


def in_one_pass(blocks: Blocks, jobs: Sequence[Job[Any]]) -> list[Any]:
    """The result of each job."""
    if isinstance(blocks, Slices):  # a pass costs nothing, and one job at a time takes less memory
        return [job.run(blocks) for job in jobs]
    works, finishes = [job.work for job in jobs], [job.finish for job in jobs]

    def work(block: Block) -> tuple[list[Any], list[Pieces]]:
        found = [each(block) for each in works]
        return [sums for sums, _ in found], [pieces for _, ways in found for pieces in ways]

    def finish(sums: list[Any], ways: list[Pieces]) -> list[Any]:
        n_ways = len(ways) // max(sum(each is not None for each in finishes), 1)
        own_ways = (ways[start : start + n_ways] for start in (n_ways * number for number in range(len(works))))
        return [each and each(own, next(own_ways)) for each, own in zip(finishes, sums, strict=True)]

    sums, by_cluster = blocks.reduce_by_cluster(work, finish)
    return [job.result(*found) for job, *found in zip(jobs, sums, by_cluster, strict=True)]
