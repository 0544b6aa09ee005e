"""Work that several jobs need, done once for them all.

Each job first asks, and gets a ticket. The first to hand in its ticket has the work done for all who asked.
"""

import uuid
from collections.abc import Callable, Hashable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from threading import RLock
from typing import Any, Generic, TypeVar

from netmotif_spark.common.errors import describe
from netmotif_spark.engine.job import Job
from netmotif_spark.engine.ledger import Ledger
from netmotif_spark.engine.settings import time_zone_of
from netmotif_spark.engine.stopping import raise_if_requested
from netmotif_spark.engine.workspace import Workspace

Request = TypeVar("Request")
Reply = TypeVar("Reply")
# It gives a reply to each request. Its job is the asker's own if there is one request, and else a common one.
Serve = Callable[[Job, Sequence[Request]], Sequence[Reply]]


class CannotShare(Exception):
    """Some of these requests would get another reply than they would alone."""


@dataclass(eq=False)
class Ticket(Generic[Request, Reply]):
    job: Job
    request: Request
    serve: Serve[Request, Reply]
    sharing: "Sharing"
    party: "list[Ticket[Request, Reply]]"  # Those who will be served with it, itself included
    replies: list[Reply] = field(default_factory=list)  # One, once it has been served

    def reply(self) -> Reply:
        """If the shared work fails, it is split in halves, so a bad request fails only its own job."""
        with self.sharing.lock:
            while not self.replies and len(self.party) > 1:
                try:
                    self._serve_the_party()
                except Exception as error:
                    raise_if_requested()
                    why = "" if isinstance(error, CannotShare) else f" ({describe(error)})"
                    self.job.progress.say(f"{len(self.party)} experiments could not share a step{why}.")
                    self._split_the_party()
        if not self.replies:
            self.replies += self.serve(self.job, [self.request])
        return self.replies[0]

    def withdraw(self) -> None:
        """Leaves its party, once its job has ended."""
        with self.sharing.lock:
            self.party.remove(self)

    def _serve_the_party(self) -> None:
        replies = self.serve(self.sharing.common(self.job), [ticket.request for ticket in self.party])
        for ticket, reply in zip(self.party, replies, strict=True):
            ticket.replies.append(reply)

    def _split_the_party(self) -> None:
        middle = len(self.party) // 2
        for half in (self.party[:middle], self.party[middle:]):
            for ticket in half:
                ticket.party = half


@dataclass
class Sharing:
    """The shared work of some jobs. Its files last until it is closed."""

    lock: RLock = field(default_factory=RLock)
    parties: dict[Hashable, list[Ticket[Any, Any]]] = field(default_factory=dict)
    folders: dict[str, Workspace] = field(default_factory=dict)  # By work folder
    ending: ExitStack = field(default_factory=ExitStack)

    def ask(
        self, job: Job, serve: Serve[Request, Reply], key: Hashable | None, request: Request
    ) -> Ticket[Request, Reply]:
        """Requests are served together if they have one `key`, time zone and work folder. None is no key."""
        with self.lock:
            place = serve, key, time_zone_of(job.root.spark), job.root.folder
            party = [] if key is None else self.parties.setdefault(place, [])
            party.append(ticket := Ticket(job, request, serve, self, party))
        job.ending.callback(ticket.withdraw)
        return ticket

    def common(self, job: Job) -> Job:
        """A job in that one's session, whose scratch data outlive it, and whose ledger is no one's."""
        with self.lock:
            if job.root.folder not in self.folders:
                self.folders[job.root.folder] = job.root.hold("scratch", uuid.uuid4().hex)
        root = replace(job.root, reused=[])
        scratch = replace(root, folder=self.folders[root.folder].folder)
        return Job(root, scratch, job.progress, Ledger(), self.ending)

    def close(self) -> None:
        """Removes the files. A later sweep takes any that are left."""
        self.ending.close()
        while self.folders:
            with suppress(Exception):
                self.folders.popitem()[1].discard()
