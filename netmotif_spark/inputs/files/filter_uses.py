"""Finds each place where a filter names a column, and what the words around it take that column for.

A text file has no types. So `amount > 10` must be seen to mean a number, and `zip = '01067'` to mean text.
"""

import re
from collections.abc import Iterator
from typing import Literal, NamedTuple

# `either` is a use that says nothing, as when two columns are compared. The column's values then decide.
Use = Literal["text", "number", "truth", "time", "either", "null"]
NAME = r"(?:`(?:[^`]|``)*`|[^\W\d]\w*)"
TOKEN = re.compile(
    r"(?P<skipped>\s+|--[^\n]*|/\*.*?\*/)"
    r"""|(?P<text>(?:(?:date|timestamp\w*)\s*|r)?(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"))"""
    r"|(?P<number>(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?(?:bd|[lsydf])?(?!\w))"
    rf"|(?P<name>{NAME}(?:\.{NAME})*)"
    r"|(?P<mark><=>|<>|[<>!=]=|\|\||::|.)",
    re.IGNORECASE | re.DOTALL,
)
TIME_LITERAL = re.compile(r"""(?i)(?:date|timestamp\w*)\s*['"].*|['"]\d{4}-\d\d?-\d\d?(?:[ T]\d[^']*)?['"]""")
NUMBER_LITERAL = re.compile(r"""['"][-+]?(?:0|[1-9]\d*)(?:\.\d+)?['"]""")
EQUALITIES = ("=", "==", "!=", "<>", "<=>", "in")
ORDERINGS = ("<", "<=", ">", ">=", "between")
ARITHMETIC = ("+", "-", "*", "/", "%", "div")
CONNECTIVES = ("", "(", ")", "and", "or", "not", "!", "when", "then")
KEYWORDS = (*CONNECTIVES, "in", "between", "is", "else", "case", "end", "null", "true", "false", "as", "like")
OF_TIMES = {"to_date", "date", "date_format", "hour", "dayofweek", "weekday", "date_trunc", "datediff"}
OF_NUMBERS = {
    "abs",
    "round",
    "floor",
    "ceil",
    "ceiling",
    "mod",
    "pmod",
    "sqrt",
    "ln",
    "log",
    "log10",
    "pow",
    "sign",
}
OF_ANY_TYPE = {"coalesce", "nvl", "ifnull", "nullif", "greatest", "least", "if", "cast"}
NOW = ("current_date", "current_timestamp", "now", "interval")


class Token(NamedTuple):
    kind: str
    written: str
    start: int = 0
    end: int = 0

    @property
    def word(self) -> str:
        return self.written.lower()


class Mention(NamedTuple):
    name: str  # Without its backticks
    start: int
    end: int
    use: Use
    beside: str | None  # The name that it is directly compared with, if any
    is_ordered: bool  # Whether by more than equality


NOTHING = Token("mark", "")


def tokens_of(where: str) -> list[Token]:
    """Without its spaces and comments."""
    found = TOKEN.finditer(where)
    return [Token(str(it.lastgroup), it[0], *it.span()) for it in found if it.lastgroup != "skipped"]


def mentions(where: str) -> Iterator[Mention]:
    """Finds every name in a filter that could be a column. Those inside a subquery are another table's."""
    tokens = tokens_of(where)
    calls: list[str] = []  # For each open bracket, the function that it belongs to, if any
    for at, token in enumerate(tokens):
        before = tokens[:at][::-1] + [NOTHING] * 4
        after = tokens[at + 1 :] + [NOTHING] * 4
        if token.word == "(":
            is_call = before[0].kind == "name" and before[0].word not in KEYWORDS
            calls.append("select" if after[0].word == "select" else before[0].word if is_call else "")
        elif token.word == ")" and calls:
            calls.pop()
        elif token.kind == "name" and token.word not in KEYWORDS and after[0].word != "(":
            if "select" in calls or before[0].word in ("as", "::", "."):
                continue
            operator, operand = _compared(before, after)
            use = _use(before, after, operator, operand, next(filter(None, reversed(calls)), ""))
            beside = unquoted(operand.written) if operand.kind == "name" else None
            yield Mention(
                unquoted(token.written), token.start, token.end, use, beside, operator not in EQUALITIES
            )


def quoted_texts(where: str) -> set[str]:
    """The strings that the filter holds."""
    return {it["text"][1:-1] for it in TOKEN.finditer(where) if it["text"]}


def unquoted(name: str) -> str:
    """A name as the table has it."""
    return ".".join(
        it.removeprefix("`").removesuffix("`").replace("``", "`") for it in re.findall(NAME, name)
    )


def _compared(before: list[Token], after: list[Token]) -> tuple[str, Token]:
    """The comparison next to a name, and the first value on its other side."""
    for side in (after, before):
        words = side[1:] if side[0].word == "not" and side is after else side
        if words[0].word in (*EQUALITIES, *ORDERINGS):
            return words[0].word, next(it for it in words[1:] if it.word not in ("(", "-", "+"))
    return "", NOTHING


def _use(before: list[Token], after: list[Token], operator: str, operand: Token, call: str) -> Use:
    """`before` runs backwards from the name, and `call` is the function that it stands in."""
    previous = before[0]
    following = after[0]
    is_upper_bound = (
        next((it.word for it in before[1:] if it.word in ("between", "and", "or")), "") == "between"
    )
    if call in OF_TIMES or operand.word in NOW or TIME_LITERAL.fullmatch(operand.written):
        return "time"
    if following.word in ("as", "::"):
        return _cast_use(call, after[1].word)
    if following.word == "is":
        return "truth" if {after[1].word, after[2].word} & {"true", "false"} else "null"
    if operand.kind == "text":
        return "either" if operator in ORDERINGS and NUMBER_LITERAL.fullmatch(operand.written) else "text"
    if operand.word in ("true", "false"):
        return "truth"
    if operand.kind == "number" or call in OF_NUMBERS:
        return "number"
    if {previous.word, following.word} & set(ARITHMETIC):
        return "either" if {previous.word, following.word} & {"+", "-"} else "number"  # Times add up too.
    if operator:
        return "either"
    is_joined = previous.word in ("not", "!", "or") or (previous.word == "and" and not is_upper_bound)
    if is_joined and following.word in (",", ")"):
        return "truth"
    if call in OF_ANY_TYPE:
        has_text = following.word == "," and after[1].kind == "text"
        is_first = previous.word == "(" and following.word == ","
        is_condition = is_first and (call == "if" or after[1].word in ("true", "false"))
        return "truth" if is_condition else "text" if has_text else "either"
    if previous.word == "case":
        return "number" if after[1].kind == "number" else "text"
    if previous.word == "and" and is_upper_bound:
        return "either"
    if not call and previous.word in CONNECTIVES and following.word in CONNECTIVES:
        if following.word == "not":  # As in `name not like`
            return "text"
        is_a_value = previous.word == "then" or (following.word == ")" and after[1].word not in CONNECTIVES)
        return "either" if is_a_value else "truth"
    return "either" if previous.word in ("then", "else") else "text"


def _cast_use(call: str, target: str) -> Use:
    if target.startswith(("date", "timestamp")):
        return "time"
    return "text" if call == "try_cast" or target in ("string", "varchar", "char", "binary") else "either"
