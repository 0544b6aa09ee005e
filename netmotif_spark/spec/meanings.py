"""What each key of a spec means. Editors show these sentences, and the manual's reference is made of them."""

from netmotif_spark.spec.data import Assignments, Audience, Edges, Events, Output, Source, Units
from netmotif_spark.spec.design import Design, Phase, Split
from netmotif_spark.spec.experiment import Spec
from netmotif_spark.spec.fields import Section
from netmotif_spark.spec.method import Method, Near, Positivity, Sampling, Tree
from netmotif_spark.spec.metrics import Metric, Window

ID = "The column that names the user. By default it is `id`, or else the first column."
REPEATS = "`collapse` keeps one of a user's rows if they differ only in columns that the spec does not use."
ON_INVALID = (
    "`drop` removes and counts the rows with no id, an unknown arm, two arms, conflicting values or an "
    "infinite covariate."
)
ONE_UNIT = "Skips the check for a mix of currencies or units."

# A section has the meanings of its base class too.
MEANINGS: dict[type[Section], dict[str, str]] = {
    Spec: {
        "experiment": "The experiment's name.",
        "units": "The table of the users who were randomized.",
        "edges": "The graph: who is friends with whom.",
        "events": "Tables with a row for each event, by the names that metrics use for them.",
        "audience": "Those who are measured, if they are not those who were randomized.",
        "design": "How the users were randomized.",
        "purpose": "A `holdout` measures what its control was kept from, and decides nothing.",
        "held_out": (
            "The `units` of each holdout that keeps some users from this experiment. `nightly` fills it in."
        ),
        "start": "The first day.",
        "end": "The planned last day. With `start`, it turns on sequential testing.",
        "time_zone": "The zone in which days begin, such as `Europe/Berlin` or `+05:30`.",
        "output": "Where the result tables go: a folder, a URI or a catalog schema.",
        "work_dir": (
            "A folder for intermediate data, which include users' values. By default it is `_netmotif/work` "
            "under the output."
        ),
        "census_nights": (
            "How many of the newest nights the `census` table keeps. By default it keeps all, and 0 writes "
            "none."
        ),
        "keep_days": "Intermediate data that are unused for this long are removed, but never within a day.",
        "partitions": (
            "The number of blocks of users. By default it follows the predicted work. No result depends on "
            "it."
        ),
    },
    Method: {
        "metrics": "The metrics. A bare name is a column of the units table.",
        "covariates": (
            "Columns from before the experiment, which narrow the interval of the total effect and are "
            "checked for balance."
        ),
        "segments": "Columns of up to 50 levels, by which effects are also reported.",
        "launch": "Whom a launch reaches: everyone, or only the users who were enrolled.",
        "confidence": "The level of the confidence intervals.",
        "seed": "The seed of every random choice in the analysis.",
        "partial_out": "Also regresses the covariates and the motif counts out of every estimator.",
        "motif_metrics": (
            "The metrics that get the paper's estimators, which are costly and seldom decide. By default "
            "all do."
        ),
        "motifs": (
            "The exposure features of the paper's estimators: a set's name, or a list of sets and features."
        ),
        "neighbor_attributes": (
            "Columns of up to 20 levels. Each level adds a feature: the share treated of such friends."
        ),
        "hops": "2 adds the feature `2-1(hop2)`. Its cost grows with the sum of the squared degrees.",
        "distance": "How the weights of the features are learned, for the nearest-neighbour conditions.",
        "splitting": (
            "Whether both halves of the users are estimated on, each with the other's weights, or only one."
        ),
        "k_fractions": "The sizes of the nearest-neighbour conditions, as shares of the users.",
        "positivity": "How many users may be unable to reach an exposure condition.",
        "min_effective_units": "The least effective sample size of the condition that is chosen.",
        "max_std_error": "The largest standard error of the condition that is chosen.",
        "variance": "The form of the variance of the paper's estimators.",
        "pair_budget": (
            "The most dependent pairs that `variance: auto` visits before it takes the linear form."
        ),
        "adjusted": "The form of the regression on the features, in the estimator `adjusted`.",
        "fractional_q": (
            "A share q, which adds the four fractional-q exposure conditions and their contrasts."
        ),
        "near": "Points of the feature space, near each of which the mean is estimated.",
        "tree": "The exposure tree, or `off`.",
        "sampling": (
            "Bounds the cost of triads and tetrads at hubs. The total effect still uses every friend."
        ),
        "replicates": "How often the arms are drawn again, to find each user's exposure probabilities.",
    },
    Metric: {
        "name": "Its name in the results.",
        "column": "Its column, if that is not its name. With `from`, it is a column of the events.",
        "from": "The table under `events` that it is made of.",
        "aggregate": (
            "How a user's events become a value. The default is `sum` with a `column`, and `count` without."
        ),
        "where": "A Spark SQL filter on the events, for this metric alone.",
        "window": "The span after each user's exposure in which their events count.",
        "denominator": "Makes it the ratio of two sums. This and `column` may name event metrics.",
        "quantile": "Compares this quantile of the users' values, in place of their mean.",
        "pre": "Columns from before the experiment, for CUPED.",
        "pre_days": "Takes the same aggregate over so many days before `start`, for CUPED.",
        "winsorize": "Caps the values at an upper quantile, such as 0.99, or at two, such as `[0.01, 0.99]`.",
        "fill": "The value of an empty cell. Without it, that user is left out of the metric.",
        "better": "The direction of a gain. A metric with `neither` decides nothing.",
        "guardrail": "The share by which it may worsen, such as 0.02. A metric without one is a goal.",
        "spillover": "What you know of the effect of friends' arms on it.",
    },
    Window: {
        "after": "When it opens, in whole days or hours, such as `1d`.",
        "until": "When it closes, such as `7d` or `72h`.",
    },
    Source: {
        "path": (
            "A file, a folder, a glob or a URI. `{as_of}` in it becomes the run's date, and "
            "`{as_of:%Y%m%d}` sets the format."
        ),
        "table": "A catalog table, in place of `path`.",
        "where": "A Spark SQL filter on the table's own columns. It may hold `{as_of}`.",
        "format": "By default it is told from the content. `adjacency` is for edges.",
        "version": "The version of a Delta table.",
        "time_format": (
            "The layout of its times, if that cannot be told: strftime's codes, or a unit such as "
            "`milliseconds`."
        ),
        "header": "Whether a text file's first line names its columns.",
        "delimiter": "The character between a text file's cells, or `tab` or `space`.",
        "encoding": "A text file's encoding, such as `cp1252`.",
        "decimal": "A text file's decimal mark.",
        "multiline": "Whether a text file's quoted cells may hold line breaks.",
        "na_values": "The spellings of an empty cell, in place of the usual ones.",
    },
    Units: {
        "id": ID,
        "treatment": "The column with each user's arm.",
        "control": "The control's label. By default it is 0.",
        "treated": "The label of each variant. By default it is 1.",
        "exposed_at": "The column with the time of each user's first exposure.",
        "assigned_at": (
            "In a ramp that moves users between arms, the column with the time at which each row's arm was "
            "set."
        ),
        "two_arms": "`first` counts a user who was seen in two arms in the first of them.",
        "repeats": REPEATS,
        "on_invalid": ON_INVALID,
        "assume_one_unit": ONE_UNIT,
        "noun": "With an `audience`, what the report calls the units, in the plural.",
    },
    Edges: {
        "src": "The column of one end. By default it is found by its name, or is the first.",
        "dst": "The column of the other end.",
        "time": "The column with the time at which each edge was made. Only those from before `start` count.",
        "weight": (
            "The column with each edge's strength, which is 0 or more. A repeated edge keeps its largest."
        ),
        "strong_tie": "The weight above which an edge is strong, for the feature `2-1(strong)`.",
        "directed": "Keeps directions for the features `2-1(in)` and `2-1(out)`. Motifs stay undirected.",
        "mutual_only": "Keeps only the edges that are listed both ways.",
        "min_match": (
            "The run stops if less than this share of the edges join two users, and less than this share "
            "of the users have an edge. 0 also says that both columns hold one kind of id, whatever their "
            "names."
        ),
        "from": (
            "In place of a path, a table under `events` with `other`. Users who had an event together are "
            "friends."
        ),
        "days": "How many days before `start` make that graph.",
    },
    Events: {
        "id": "The column that names the user whose event it is. By default it is found by its name.",
        "time": "The column with each event's time.",
        "other": "The column with each event's second user, or with an `audience` its unit.",
        "event_id": "The columns that identify an event. Repeats are then removed.",
        "assume_complete": "Takes missing or thin days, and an arm that falls short, for the truth.",
        "assume_one_unit": ONE_UNIT,
    },
    Audience: {
        "id": ID,
        "repeats": REPEATS,
        "on_invalid": ON_INVALID,
        "assume_one_unit": ONE_UNIT,
        "noun": "What the report calls them, in the plural.",
    },
    Split: {
        "p": "The chance of treatment.",
        "shares": "Each label's share, the control's too. Several variants need it.",
        "enrolled": "The share of all users who were drawn into the experiment.",
    },
    Design: {
        "kind": (
            "`bernoulli` draws each user alone, and `cluster` each cluster. `complete` holds each arm's "
            "count fixed. `two_stage` draws a share for each cluster, and then its users. `replicates` "
            "takes re-randomizations from your own platform."
        ),
        "p_column": "The column with each user's chance of treatment.",
        "cluster": "The column with each user's cluster.",
        "saturation": "Under `two_stage`, the column with the share that each user's cluster drew.",
        "saturations": "Under `two_stage`, each such share's probability.",
        "strata": "Under `complete`, the column of the strata within which the counts are fixed.",
        "assignments": "Under `replicates`, a table of re-randomizations, without the real one.",
        "phases": "The phases of a ramp.",
    },
    Phase: {"start": "When it begins. It may have a time of day."},
    Assignments: {
        "id": ID,
        "replicate": (
            "In a long table, the column that numbers the re-randomizations. A wide one has a column for "
            "each."
        ),
        "treatment": "In a long table, the column with the arm.",
    },
    Output: {
        "path": "A folder or a URI.",
        "schema": "A catalog schema that exists already.",
        "files": (
            "A folder or a URI for the reports and the work, if a schema's location is not meant for files."
        ),
    },
    Positivity: {
        "epsilon": "A user whose probability of a condition is at most this cannot reach it.",
        "max_share": "The share of the users who may be so.",
    },
    Near: {
        "name": "Its name in the results.",
        "arm": "The user's own arm.",
        "features": "Each feature's value, such as `{2-1: 0.5}`.",
    },
    Tree: {
        "metrics": "The metrics that get a tree. By default it is the first of `motif_metrics`.",
        "score": "What a split maximises.",
        "estimator": "How a node's mean is estimated.",
        "max_depth": "Its depth. The split on the user's own arm is depth 1.",
        "min_leaf": "The fewest users in a leaf.",
        "min_t": "The least t statistic of a split. By default it is Bonferroni's.",
        "training_units": "A larger training half is sampled down to about so many users.",
    },
    Sampling: {
        "max_degree": "A user with more friends has their motifs counted on a sample.",
        "max_cliques": "So has one who may be in more 4-cliques than this.",
        "neighbors": "The size of that sample.",
    },
}


def meanings_of(section: type[Section]) -> dict[str, str]:
    """By key: its own first, and then those that it inherits."""
    return {key: text for kind in section.__mro__ for key, text in MEANINGS.get(kind, {}).items()}
