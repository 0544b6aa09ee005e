"""Which columns a spec asks of each of its tables."""

from collections.abc import Sequence

from netmotif_spark.spec.data import Edges, Events
from netmotif_spark.spec.experiment import Spec
from netmotif_spark.spec.method import Method
from netmotif_spark.spec.metrics import Metric


def edge_columns(edges: Edges) -> list[str]:
    """Those that the spec names. The ends may be left to be found."""
    return [name for name in (edges.src, edges.dst, edges.weight, edges.time) if name]


def metric_columns(spec: Method) -> list[str]:
    """Those of the units table."""
    named = (name for metric in spec.metrics for name in (metric.numerator, metric.denominator, *metric.pre))
    made = {metric.name for metric in spec.event_metrics}
    return list(dict.fromkeys(name for name in named if name and name not in made))


def event_columns(source: Events, metrics: Sequence[Metric]) -> list[str]:
    """Those of one event table, for these metrics."""
    named = (source.id, source.other, source.time, *source.event_id, *(metric.column for metric in metrics))
    return list(dict.fromkeys(name for name in named if name))


def unit_columns(spec: Spec) -> list[str]:
    """All that the design and the method name."""
    design = spec.design
    named = (
        spec.units.id,
        spec.units.treatment,
        spec.units.exposed_at,
        spec.units.assigned_at,
        design.cluster,
        design.strata,
        design.p_column,
    )
    others = (*metric_columns(spec), *spec.covariates, *spec.neighbor_attributes, *spec.segments)
    return list(dict.fromkeys(name for name in (*named, *others) if name))
