"""What `analyze` returns."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

    from netmotif_spark.report.reading import RunResults


class Result:
    """A published run. Its frames hold this run's rows of the Delta tables of the same names.

    The examples go on from that of `analyze`. `print(result)` gives the terminal's summary.

    >>> result.report.endswith(".html"), len(result.run_id)
    (True, 32)
    """

    def __init__(self, tables: Mapping[str, pa.Table], report: str | None) -> None:
        self._tables = tables
        self.report = report  # None if the tables were published and the page could not be written
        self.run_id: str = tables["runs"]["run_id"][0].as_py()

    @property
    def decisions(self) -> pd.DataFrame:
        """What to do with each variant, and why.

        >>> result.decisions.decision.item()
        'ship'
        """
        return self._tables["decisions"].to_pandas()

    @property
    def verdicts(self) -> pd.DataFrame:
        """What a full launch would do: one claim per metric and variant.

        >>> result.verdicts[["metric", "claim", "estimator"]].values.tolist()
        [['y', 'about', 'debiased']]
        """
        return self._tables["verdicts"].to_pandas()

    @property
    def estimates(self) -> pd.DataFrame:
        """Every estimator's numbers, by segment and K.

        >>> naive = result.estimates.query("estimator == 'naive' and estimand == 'tau'")
        >>> round(naive.estimate.item())
        1
        """
        return self._tables["estimates"].to_pandas()

    @property
    def checks(self) -> pd.DataFrame:
        """The health checks, each with its outcome and what to do if it failed.

        >>> result.checks.query("check == 'sample_ratio'").passed.item()
        True
        """
        return self._tables["checks"].to_pandas()

    @property
    def interference_tests(self) -> pd.DataFrame:
        """The paper's test, per arm: do users near full exposure differ from the rest?

        >>> result.interference_tests.arm.tolist()
        ['control', 'treated']
        """
        return self._tables["interference_tests"].to_pandas()

    @property
    def exposure_tree(self) -> pd.DataFrame:
        """The nodes of the exposure tree, with their rules and means.

        >>> result.exposure_tree.rule.tolist()[:3]
        ['everyone', 'in control', 'treated']
        """
        return self._tables["exposure_tree"].to_pandas()

    @property
    def phases(self) -> pd.DataFrame:
        """Each phase's own estimates, if the experiment is a ramp.

        >>> result.phases.empty
        True
        """
        return self._tables["phases"].to_pandas()

    @property
    def saturations(self) -> pd.DataFrame:
        """The means, direct effects and spillovers at each saturation, if the design has two stages.

        >>> result.saturations.empty
        True
        """
        return self._tables["saturations"].to_pandas()

    @property
    def periods(self) -> pd.DataFrame:
        """Each event metric's effect and lift between the arms, period by period. Here there are no events.

        >>> result.periods[["metric", "period", "lift"]].values.tolist()
        []
        """
        return self._tables["periods"].to_pandas()

    def summary(self) -> str:
        """The decision and the main figures, as at most 15 lines of Markdown for a chat message.

        >>> result.summary().splitlines()[1][:9]
        '**Ship.**'
        """
        from netmotif_spark.report.markdown import run_in_markdown

        return run_in_markdown(self._reading, self.report)

    @property
    def allowances(self) -> pd.DataFrame:
        """The steps from each estimate's interval to its verdict's.

        >>> result.allowances.cause.tolist()
        ['unseen_departure']
        """
        return self._tables["allowances"].to_pandas()

    @property
    def _reading(self) -> RunResults:
        from netmotif_spark.report.reading import RunResults

        return RunResults.of(self._tables)

    def __repr__(self) -> str:
        from netmotif_spark.report.summary import summary

        return summary(self._reading, self.report)

    def _repr_html_(self) -> str:
        from netmotif_spark.report.pages import render

        return render("notebook.html", run=self._reading, report=self.report)
