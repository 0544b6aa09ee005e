"""The grid's columns: a metric of each kind, as a spec lists it."""

FROM_ORDERS = {
    "revenue": {"column": "amount"},
    "orders": {},
    "gave_a_gift": {"aggregate": "any", "where": "is_gift"},
    "basket": {"aggregate": "mean", "column": "amount"},
    "largest": {"aggregate": "max", "column": "amount"},
    "shops": {"aggregate": "distinct", "column": "shop"},
    "days": {"aggregate": "active_days"},
    "large_orders": {"where": "amount > 7.5"},
    "first_week": {"column": "amount", "window": {"until": "7d"}},
    "came_back": {"aggregate": "any", "window": {"after": "3d", "until": "84h"}},
    "capped": {"column": "amount", "winsorize": 0.9},
    "crashed": {"aggregate": "any", "where": "crashed"},
    "crashes": {"where": "crashed"},
    "rating": {"column": "rating"},  # One user's is infinite before the start.
}
FROM_MESSAGES = {
    "received": {"where": "kind = 'text'"},
    "mood": {"column": "mood"},  # Its spillover turns from good to bad.
    "length": {"column": "length"},  # As `rating`
}
# Each part adds up over days, does not, may be empty, has a window, or is a column of the units table.
RATIOS = [
    ("revenue", "orders"),
    ("revenue", "shops"),
    ("shops", "days"),
    ("largest", "basket"),
    ("revenue", "basket"),
    ("first_week", "revenue"),
    ("first_week", "shops"),
    ("revenue", "seats"),
    ("spend", "shops"),
    ("mood", "received"),
]
OTHERS = {
    "spend": {},  # The units table's own copy of `revenue`
    "p80": {"column": "revenue", "quantile": 0.8},
    "median": {"column": "revenue", "quantile": 0.5},
    "capped_ratio": {"column": "revenue", "denominator": "orders", "winsorize": 0.9},
    "capped_received": {"column": "received", "winsorize": 0.99},
}
METRICS = (
    {name: keys | {"from": "orders"} for name, keys in FROM_ORDERS.items()}
    | {name: keys | {"from": "messages"} for name, keys in FROM_MESSAGES.items()}
    | {f"{top}/{bottom}": {"column": top, "denominator": bottom} for top, bottom in RATIOS}
    | OTHERS
)


def parts_of(name):
    keys = METRICS[name]
    if "from" in keys:
        return [name]
    return [keys.get("column", name), *filter(None, [keys.get("denominator")])]


def has_spillover(name):
    return parts_of(name)[0] in FROM_MESSAGES


def _statement(name):
    """The strongest that is true."""
    if not has_spillover(name):
        return "none"
    return "any" if "winsorize" in METRICS[name] else "pairs"


def _pre_period(name):
    if "from" in METRICS[name]:
        return {"pre_days": 7}
    return {"pre": "spend_before"} if name == "spend" else {}


def dressed():
    """With a pre-period and a statement each. Every goal improves and the guardrails hold."""
    listed = {
        name: keys | _pre_period(name) | {"better": "neither", "spillover": _statement(name)}
        for name, keys in METRICS.items()
    }
    listed["revenue"] |= {"better": "higher"}
    listed["orders"] |= {"better": "higher", "spillover": "not_harmful"}
    listed["gave_a_gift"] |= {"better": "higher", "guardrail": 0.2}
    listed["first_week"] |= {"better": "higher", "guardrail": 0.2}
    return [{"name": name} | keys for name, keys in listed.items()]


def bare():
    """With neither. Revenue improves, and most treated users crash in the last days."""
    listed = {name: keys | {"better": "neither"} for name, keys in METRICS.items()}
    listed["revenue"] |= {"better": "higher"}
    listed["crashed"] |= {"better": "lower", "guardrail": 0.02}
    return [{"name": name} | keys for name, keys in listed.items()]
