"""Where a command is asked to run."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Launch:
    """As the command line has it. What it leaves open, `open_session` finds in the environment."""

    engine: str | None = None  # spark or sail
    remote: str | None = None
    master: str | None = None
    verbose: bool = False
