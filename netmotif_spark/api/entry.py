"""The Python entry point. Spark is imported only once the spec is known to be sound."""

import os
import signal
from collections.abc import Mapping
from datetime import date
from typing import Any

from netmotif_spark.api.result import Result
from netmotif_spark.engine.stopping import raise_if_requested, stoppable


def analyze(
    spec: str | os.PathLike[str] | Mapping[str, Any],
    *,
    edges: Any = None,
    units: Any = None,
    as_of: date | str | None = None,
) -> Result:
    """Analyse one experiment, publish its tables and write its report.

    `spec` is a YAML file or a mapping with the same keys. `edges` and `units` may be Spark or pandas
    frames, in place of the spec's paths. The caller's Spark session is used if there is one, classic
    or connected. If not, Spark is started, or Sail where there is no Java.
    Raises `InputError` for a bad spec or bad data, and `SetupError` if Spark cannot run the job.

    Here 2,000 users sit in a ring. The treatment adds 1, and having both neighbours treated adds 2 more:

    >>> import tempfile
    >>> import numpy as np
    >>> import pandas as pd
    >>> user, random = np.arange(2000), np.random.default_rng(0)
    >>> z = random.integers(2, size=2000)
    >>> y = 10 + z + np.roll(z, 1) + np.roll(z, -1) + random.normal(0, 0.1, 2000)
    >>> spec = {
    ...     "experiment": "ring",
    ...     "units": {"treatment": "z"},
    ...     "design": {"kind": "bernoulli", "p": 0.5},
    ...     "metrics": ["y"],
    ...     "output": tempfile.mkdtemp(),
    ... }
    >>> edges = pd.DataFrame({"src": user, "dst": np.roll(user, 1)})
    >>> result = analyze(spec, edges=edges, units=pd.DataFrame({"id": user, "z": z, "y": y}))
    >>> result.verdicts.estimate.round(1).item()
    3.0
    """
    from netmotif_spark.inputs.preflight import load_spec
    from netmotif_spark.spec.fields import parse_date

    day = parse_date(as_of)
    loaded = load_spec(
        spec, day, [name for name, frame in (("edges", edges), ("units", units)) if frame is not None]
    )

    from netmotif_spark.engine.sessions import open_session
    from netmotif_spark.run.outputs import run_experiment

    with stoppable(signal.SIGINT), open_session(frames=[edges, units]) as spark:
        published = run_experiment(spark, loaded, day, edges, units)
        raise_if_requested()  # It came while the run was being published.
    return Result(published.tables, published.report)
