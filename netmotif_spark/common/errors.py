"""The errors that a user can mend."""

import re
from collections.abc import Iterable
from difflib import get_close_matches

TOO_LARGE = "One value passed Spark's limit of 2 GB"


class InputError(ValueError):
    """A bad spec or bad data. The message names the cause and the fix.

    >>> from netmotif_spark import analyze
    >>> try:
    ...     analyze("absent.yaml")
    ... except InputError as error:
    ...     print(error)
    Cannot read absent.yaml: No such file or directory. Check the path.
    """


class SetupError(RuntimeError):
    """Java, the jars or the Spark session cannot run the job. The message says how to mend it.

    No change to the spec or the data will help, so a scheduler should not treat it as bad input:

    >>> issubclass(SetupError, InputError)
    False
    """


def raise_all(problems: list[str], where: str) -> None:
    """One `InputError` for all the problems, if there are any."""
    if len(problems) == 1:
        raise InputError(f"{where}: {problems[0]}")
    if problems:
        raise InputError(f"{where} has {len(problems)} problems:\n" + "\n".join(f"  - {p}" for p in problems))


def examples(values: Iterable[object], most: int = 5) -> str:
    """A few distinct values for a message, the same in whatever order they come."""
    shown = sorted({repr(value)[:60] for value in values})
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")


def suggest(word: str, valid: Iterable[str]) -> str:
    """A sentence with the nearest valid word, or else with the choices."""
    options = list(valid)
    lowered = {option.lower(): option for option in options}
    close = get_close_matches(word.lower(), lowered, n=1, cutoff=0.6)
    return f"Did you mean {lowered[close[0]]!r}?" if close else f"Choose from {examples(options, 30)}."


def refusal_by_a_worker(trace: str) -> str | None:
    """The message of an `InputError` that an executor raised, from Spark's account of the failure."""
    found = re.search(r"\bInputError: (.*)", trace)
    return found[1].strip() if found else None


def describe(error: BaseException) -> str:
    """One readable cause for any failure, without a Java trace."""
    if isinstance(error, InputError | SetupError):
        return str(error)
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    if any("OutOfMemoryError" in line for line in lines):
        return "Spark ran out of memory. Raise NETMOTIF_MEMORY (such as 12g) or the executors' memory."
    if refusal := refusal_by_a_worker(str(error)):
        return refusal
    causes = [line for line in lines if line.startswith((": ", "Caused by: ")) or "Error: " in line]
    cause = causes[-1] if causes else lines[0] if lines else ""
    return f"{type(error).__name__}: {cause.removeprefix(': ').removeprefix('Caused by: ')[:500]}"
