"""Every table's columns. Each format adds to the one before, and `migration` upgrades older tables."""

import hashlib
import re

import pyarrow as pa

FORMAT_VERSION = 4
FORMAT_PROPERTY = "netmotif.formatVersion"
PARTITION = "experiment_key"
TEXT = pa.string()
REAL = pa.float64()
COUNT = pa.int64()
FLAG = pa.bool_()


def _table(*parts: tuple[str, pa.DataType]) -> pa.Schema:
    run = (("experiment", TEXT), ("as_of", pa.date32()), ("run_id", TEXT))
    return pa.schema(
        [(name, kind) for names, kind in (*run, *parts, (PARTITION, TEXT)) for name in names.split()]
    )


FORMAT_1 = {
    "runs": _table(
        ("started_at", pa.timestamp("us", "UTC")),
        ("format_version", COUNT),
        ("status error spec versions input_counts stage_seconds reused_stages notes", TEXT),
    ),
    "census": _table(("id", TEXT), ("n_2 n_3o n_3c n_4o n_4c", COUNT), ("sampled", FLAG)),
    "interference_tests": _table(
        ("metric variant arm", TEXT), ("k_fraction difference statistic p_value", REAL), ("status", TEXT)
    ),
    "checks": _table(("check metric variant", TEXT), ("passed", FLAG), ("value", REAL), ("detail", TEXT)),
    "exposure_tree": _table(
        ("metric variant", TEXT),
        ("node parent depth", COUNT),
        ("rule split_feature", TEXT),
        ("split_cutoff", REAL),
        ("is_leaf", FLAG),
        ("holds", TEXT),
        ("units", COUNT),
        ("mean std_error exposure", REAL),
        ("positivity_ok", FLAG),
        ("status", TEXT),
    ),
    "motif_weights": _table(("metric variant feature meaning", TEXT), ("weight", REAL)),
    "response": _table(
        ("metric variant arm point", TEXT), ("share", REAL), ("units", COUNT), ("mean std_error", REAL)
    ),
    "verdicts": _table(
        ("metric variant claim estimator", TEXT),
        ("estimate ci_lower ci_upper lift lift_lower lift_upper confidence", REAL),
        ("trust", TEXT),
        ("interference_p", REAL),
        ("reason interference", TEXT),
    ),
    "decisions": _table(("variant decision reason naive_decision", TEXT), ("night nights", COUNT)),
    "estimates": _table(
        ("metric variant segment segment_value estimator", TEXT),
        ("k_fraction", REAL),
        ("estimand", TEXT),
        ("estimate std_error ci_lower ci_upper p_value p_holm p_bh", REAL),
        ("positivity_ok selected", FLAG),
        ("status variance_method", TEXT),
        ("units", COUNT),
        ("effective_units unreachable_share exposure", REAL),
    ),
}

# Added columns follow a table's other columns, and are null in the rows of earlier runs.
ADDED_IN_FORMAT_2 = {
    "runs": [("turn", COUNT)],
    "checks": [("severity", TEXT), ("bears_on", TEXT)],
    "verdicts": [
        ("spillover", TEXT),
        ("spillover_if_assumed", TEXT),
        ("tipping_point", REAL),
        ("spillover_lower", REAL),
        ("spillover_upper", REAL),
    ],
    "decisions": [("decision_if_assumed", TEXT), ("assumptions", TEXT), ("headline", TEXT)],
}
NEW_IN_FORMAT_2 = {
    "phases": _table(
        ("metric variant", TEXT),
        ("phase", COUNT),
        ("start", pa.date32()),
        ("days", COUNT),
        ("share_treated friends_treated", REAL),
        ("units", COUNT),
        ("is_named", FLAG),
        ("estimand", TEXT),
        ("estimate std_error ci_lower ci_upper p_value", REAL),
        ("status", TEXT),
    ),
}
ADDED_IN_FORMAT_3 = {
    "runs": [("policy", TEXT), ("row_account", TEXT)],
    "estimates": [("freedom", REAL)],
    "phases": [("freedom", REAL)],
    "verdicts": [
        ("role", TEXT),
        ("margin", REAL),
        ("standing", TEXT),
        ("naive_lift", REAL),
        ("plain_lift", REAL),
    ],
}
NEW_IN_FORMAT_3 = {
    "allowances": _table(
        ("metric variant", TEXT),
        ("step", COUNT),
        ("cause", TEXT),
        ("below above alone_below alone_above", REAL),
        ("detail", TEXT),
    ),
    "periods": _table(
        ("metric variant basis", TEXT),
        ("period", COUNT),
        ("start", pa.date32()),
        ("days", COUNT),
        (
            "estimate std_error ci_lower ci_upper p_value freedom control_mean lift lift_lower lift_upper",
            REAL,
        ),
        ("status", TEXT),
    ),
    "evidence": _table(
        ("metric variant source", TEXT),
        ("item", COUNT),
        ("statistic", TEXT),
        ("value", REAL),
        ("series", pa.list_(REAL)),
        ("text", TEXT),
    ),
}
ADDED_IN_FORMAT_4 = {
    "verdicts": [
        ("assumes", TEXT),
        ("lift_if_additive", REAL),
        ("lift_if_additive_lower", REAL),
        ("lift_if_additive_upper", REAL),
    ],
}
NEW_IN_FORMAT_4 = {
    "saturations": _table(
        ("metric variant", TEXT),
        ("saturation", REAL),
        ("arm estimand", TEXT),
        ("estimate std_error ci_lower ci_upper p_value freedom", REAL),
        ("clusters units", COUNT),
        ("status", TEXT),
    ),
}


def _extended(
    tables: dict[str, pa.Schema], added: dict[str, list[tuple[str, pa.DataType]]]
) -> dict[str, pa.Schema]:
    return {name: pa.schema([*schema, *added.get(name, [])]) for name, schema in tables.items()}


FORMAT_2 = NEW_IN_FORMAT_2 | _extended(FORMAT_1, ADDED_IN_FORMAT_2)
FORMAT_3 = NEW_IN_FORMAT_3 | _extended(FORMAT_2, ADDED_IN_FORMAT_3)
SCHEMAS = NEW_IN_FORMAT_4 | _extended(FORMAT_3, ADDED_IN_FORMAT_4)


def properties_of(table: str) -> dict[str, str]:
    """The Delta properties that we set. All others are the platform's."""
    # The log outlasts `census_nights`, so it must not hold each file's first and last user.
    no_ranges = {"delta.dataSkippingNumIndexedCols": "0"} if table == "census" else {}
    return {FORMAT_PROPERTY: str(FORMAT_VERSION)} | no_ranges


def experiment_key(experiment: str) -> str:
    """A name that is safe in a path, a URL and a predicate, and distinct for distinct experiments."""
    readable = re.sub(r"[^a-z0-9]+", "-", experiment.lower())[:40].strip("-") or "experiment"
    return f"{readable}-{hashlib.sha256(experiment.encode()).hexdigest()[:12]}"
