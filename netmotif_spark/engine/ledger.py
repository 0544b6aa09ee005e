"""What a run read, dropped and assumed, for the summary and the `runs` table."""

from collections.abc import Mapping
from dataclasses import dataclass, field

USERS = "users"  # What the account calls the units table


@dataclass(frozen=True)
class SetAside:
    """One line of the account: rows or users that no metric takes, and whose they were."""

    name: str  # As in `Ledger.counts`, or like those
    table: str
    what: str  # In words
    by_arm: dict[str, int] | None = None  # If their arm can be known
    # If not: those of some days before `start`, and those since
    before: int | None = None
    since: int | None = None
    days_before: int | None = None


@dataclass
class Ledger:
    counts: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    account: list[SetAside] = field(default_factory=list)

    def record(self, name: str, count: int, note: str) -> None:
        """Keeps the count, and unless it is zero tells the user: "3 `note`."."""
        self.counts[name] = count
        if count:
            self.notes.append(f"{count:,} {note}.")

    def by_arm(self, name: str, table: str, what: str, counts: Mapping[str, float]) -> None:
        """Adds a line to the account, unless it is empty. `counts` is by the arm's label."""
        if any(counts.values()):
            self.account.append(SetAside(name, table, what, {arm: int(it) for arm, it in counts.items()}))
