"""The filters that may run on another engine than Spark: those that a test shows to mean the same."""

import re
from collections.abc import Iterator
from itertools import pairwise

from netmotif_spark.inputs.files.filter_uses import KEYWORDS, NOTHING, Token, tokens_of

GIVE_A_DATE = {"to_date", "date", "date_add", "date_sub", "current_date"}
TAKE_A_TIME = GIVE_A_DATE | {"year", "month", "day", "dayofweek", "weekday", "hour", "minute", "datediff"}
FUNCTIONS = TAKE_A_TIME | {
    *("lower", "upper", "length", "trim", "ltrim", "rtrim", "substring", "substr", "concat", "replace"),
    *("startswith", "endswith", "contains", "split_part", "size", "isnull", "isnotnull"),
    *("coalesce", "nvl", "ifnull", "nullif", "if", "greatest", "least", "cast", "try_cast", "decimal"),
    *("abs", "floor", "ceil", "round", "mod", "pmod", "sign", "sqrt", "xxhash64"),
}
PATTERN_OPERATORS = ("rlike", "regexp")
OPERATORS = (*KEYWORDS, *PATTERN_OPERATORS, "ilike", "div", "from")
# Classes that are ASCII to Java alone, groups with a special meaning, backreferences and possessives
UNLIKE_JAVA = re.compile(r"\\[0-9A-Za-z]|\(\?|[*+?}]\+|&&")


def what_may_differ(where: str, instants: set[int], zoneless: set[int], is_utc: bool) -> str | None:
    """The first such thing, and what to write in its place.

    `instants` and `zoneless` are where it names columns: of timestamps, and of dates or wall clocks.
    """
    tokens = tokens_of(where)
    for token, following in pairwise([*tokens, NOTHING]):
        if token.word == "select":
            return "a subquery. List its values"
        is_call = token.kind == "name" and following.word == "(" and token.word not in OPERATORS
        if is_call and token.word not in FUNCTIONS:
            return f"the function {token.word}. Put its value in a column"
        if token.word in PATTERN_OPERATORS and (
            following.kind != "text" or UNLIKE_JAVA.search(following.written)
        ):
            return "this regular expression. Use LIKE, or only plain classes such as [0-9]"
    if not is_utc and any(_leans_on_the_zone(clause, instants, zoneless) for clause in _clauses(tokens)):
        return (
            "a timestamp beside a date or an interval, outside UTC. Compare it with text, as in "
            "ts >= '2026-03-01', or take its day with to_date"
        )
    return None


def _clauses(tokens: list[Token]) -> Iterator[list[Token]]:
    """Split at each AND and OR that joins two conditions. What stands in a CASE or a call stays together."""
    clause: list[Token] = []
    open_calls: list[bool] = []  # For each open bracket or CASE, whether it gives a value
    in_between = False
    for before, token in pairwise([NOTHING, *tokens]):
        if token.word in ("(", "case"):
            open_calls.append(
                token.word == "case" or (before.kind == "name" and before.word not in OPERATORS)
            )
        elif token.word in (")", "end") and open_calls:
            open_calls.pop()
        if token.word in ("and", "or") and not (in_between or any(open_calls)):
            yield clause
            clause = []
        clause.append(token)
        in_between = token.word == "between" or (in_between and token.word != "and")
    yield clause


def _leans_on_the_zone(clause: list[Token], instants: set[int], zoneless: set[int]) -> bool:
    """Sail takes a date for its midnight in UTC, and a day for 24 hours."""
    has_instant = False
    has_zoneless = False
    padded = [NOTHING, NOTHING, *clause, NOTHING]
    for call, before, token, after in zip(padded, padded[1:], padded[2:], padded[3:], strict=False):
        is_whole_argument = before.word in ("(", ",") and after.word in (")", ",")
        is_a_day = is_whole_argument and (
            call.word in TAKE_A_TIME or any(it.word == "datediff" for it in clause)
        )
        is_a_day |= (call.word, after.word) == ("cast", "as") and any(it.word == "date" for it in clause)
        is_instant = token.start in instants or re.match(r"(current_)?timestamp(?!_ntz)", token.word)
        has_instant |= bool(is_instant) and not is_a_day
        has_zoneless |= token.start in zoneless or token.word in (*GIVE_A_DATE, "interval")
        has_zoneless |= re.match(r"date\s*['\"]|timestamp_ntz", token.word) is not None
    return has_instant and has_zoneless
