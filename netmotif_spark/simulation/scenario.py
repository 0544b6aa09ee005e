"""What to simulate: an outcome model and a design."""

from typing import Literal, Self

from pydantic import Field, model_validator

from netmotif_spark.spec.fields import Section, Share


class Scenario(Section):
    model: Literal[
        "base", "augmented", "dynamic", "non-monotone", "confounded", "none", "saturating", "threshold"
    ] = "base"
    kappa: float = Field(default=1 / 3, ge=0, le=1)
    structure: float = Field(default=1.0, ge=0, le=1, alias="lambda")
    steps: int = Field(default=1, ge=1, le=20)
    design: Literal[
        "bernoulli", "unequal", "cluster", "complete", "stratified", "complete-cluster", "replicates"
    ] = "bernoulli"
    p: Share = 0.5
    clusters: int = Field(default=512, ge=4)
    variants: int = Field(default=1, ge=1, le=5)

    @model_validator(mode="after")
    def _variants_need_shares(self) -> Self:
        if self.variants > 1 and self.design not in ("bernoulli", "cluster"):
            raise ValueError(
                "several `variants` can be simulated under the bernoulli and cluster designs only"
            )
        return self

    @property
    def clustered(self) -> bool:
        return "cluster" in self.design

    @property
    def shares(self) -> tuple[float, ...]:
        """Variant v gets v parts of the treated share, so that the shares are unequal."""
        parts = range(1, self.variants + 1)
        return (1 - self.p, *(self.p * part / sum(parts) for part in parts))
