"""Experiments that take their steps together. One that fails is set aside, and the others go on."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass, field
from datetime import date
from typing import TypeVar

from netmotif_spark.engine.job import Job
from netmotif_spark.engine.lookup import engine_of
from netmotif_spark.engine.settings import bucket_bytes
from netmotif_spark.engine.stopping import raise_if_requested
from netmotif_spark.run.reading import Given
from netmotif_spark.spec.experiment import Spec

Before = TypeVar("Before")
After = TypeVar("After")

# A group's experiments are in the driver's memory at once, where each metric has its sample and its sums.
METRICS_IN_A_GROUP = 100
LEAST_METRICS = 8  # What an experiment takes there anyway
BYTES_PER_VALUE = 100  # On the executors, for each user and each of those metrics


@dataclass(eq=False)
class Member:
    """One experiment of a night."""

    job: Job
    spec: Spec
    given: Given = field(default_factory=Given)
    earlier: list[tuple[date, Spec]] = field(default_factory=list)  # Its specs on the nights before
    failure: Exception | None = None


def each(
    step: Callable[[Member, Before], After], members: Mapping[Member, Before], at_once: int
) -> dict[Member, After]:
    """Takes a step for each member, so many at once.

    One whose step fails has its `failure`, and is left out.
    """
    done: dict[Member, After] = {}

    def take(member: Member) -> None:
        try:
            done[member] = step(member, members[member])
        except Exception as error:
            raise_if_requested()
            member.failure = error

    if len(members) == 1:
        take(*members)
    elif members:
        with ThreadPoolExecutor(at_once) as pool:
            tasks = [(member, engine_of(member.job.root.spark).inheriting(take)) for member in members]
            for taken in [pool.submit(copy_context().run, task, member) for member, task in tasks]:
                taken.result()
    return {member: done[member] for member in members if member in done}


def in_groups(users: Mapping[Member, int]) -> Iterator[list[Member]]:
    """Groups that fit in memory, in the order given. Each has one output. `users` is each member's number."""
    group: list[Member] = []
    for member in users:
        larger = [*group, member]
        spark = member.job.root.spark
        metrics = [max(len(it.spec.metrics), LEAST_METRICS) for it in larger]
        held = sum(BYTES_PER_VALUE * users[it] * count for it, count in zip(larger, metrics, strict=True))
        fits = sum(metrics) <= METRICS_IN_A_GROUP and held <= engine_of(spark).cores * bucket_bytes(spark)
        if group and not (fits and member.spec.output == group[0].spec.output):
            yield group
            larger = [member]
        group = larger
    if group:
        yield group
