"""The manual's promises, as a verdict on each reply. Nothing here has a socket or a clock.

Times are seconds since the start. Upstreams change all their documents with each epoch, and each document names its
upstream and its epoch. So a reply is right if its upstreams could have said that at a time which the manual allows.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

EPOCH = 5
LIFETIME = 2
# Ages are told in whole seconds.
FRESH_FOR = LIFETIME + 1
# The pause between retries doubles, so the next comes within the outage's own length, and one time-out (caching.md).
TIMEOUT = 3
# The longest pause after a walk (resolver.md).
WALK_PAUSE = 30
# For preloading or a walk, each of which takes about a second here.
TO_FILL_RESERVE = 8
# A crash loses the changes of about 300 ms (stores.md), and of more on a busy machine.
LOST_IN_CRASH = 3


def epoch_at(time: float) -> int:
    return int(max(time, 0) // EPOCH)


class Version(NamedTuple):
    """Which document a reply holds."""

    upstream: str
    epoch: int


@dataclass(frozen=True, eq=False)
class Question:
    """A request, and what the upstreams have to say to it."""

    kind: str
    identifier: str
    target: str
    # In order of precedence: whether the mount may serve that upstream's document of an epoch.
    offers: Mapping[str, Callable[[int], bool]]
    # The upstreams whose part the proxy fetches ahead of its clients.
    reserved: frozenset[str] = frozenset()


@dataclass(frozen=True, slots=True)
class Reply:
    """What a client got. The status is 0 if the connection failed."""

    question: Question
    asked: float
    answered: float
    status: int
    version: Version | None = None
    # Whether the body is whole, unaltered and, where it must be, signed.
    is_intact: bool = True
    is_called_fresh: bool = True


@dataclass(frozen=True)
class Span:
    """The time that an event took, and what it touched. Without an identifier, it touched all."""

    began: float
    ended: float
    upstreams: frozenset[str] = frozenset()
    identifier: str | None = None

    def overlaps(self, start: float, end: float) -> bool:
        return self.began <= end and start <= self.ended

    def is_felt(self, start: float, end: float) -> bool:
        """Whether this outage, or the pause until the proxy's next try, falls into that time."""
        return self.overlaps(start - (self.ended - self.began) - TIMEOUT, end)


@dataclass
class Events:
    """All that happened to one proxy. A stall of the machine is an outage of every upstream, and a crash a restart."""

    outages: list[Span] = field(default_factory=list)
    purges: list[Span] = field(default_factory=list)
    restarts: list[Span] = field(default_factory=list)
    crashes: list[Span] = field(default_factory=list)


class Verdict(Enum):
    """What a reply was. The faults are those in capitals."""

    FRESH = "fresh"
    STALE = "stale"
    ABSENT = "absent"
    OUTAGE = "outage"
    RESTART = "cut off by a restart"
    NO_ANSWER = "NO ANSWER"
    WRONG_STATUS = "WRONG STATUS"
    WRONG_BODY = "WRONG BODY"
    WRONG_VERSION = "WRONG VERSION"
    FALSE_ABSENCE = "FALSE ABSENCE"
    WITHHELD = "OWED BUT WITHHELD"

    @property
    def is_fault(self) -> bool:
        return self.value.isupper()


class Debt(Enum):
    """Why the proxy may not answer with an error."""

    HEALTHY = "healthy upstreams"
    RESERVE = "a reserve"
    COPY = "a copy"


class Judge:
    """Judges the replies of one proxy, once all its events are known."""

    def __init__(self, events: Events) -> None:
        self.events = events
        self.fresh_replies: dict[Question, list[Reply]] = defaultdict(list)

    def judge(self, replies: Iterable[Reply]) -> Iterator[tuple[Reply, Verdict, Debt | None]]:
        for reply in sorted(replies, key=lambda reply: reply.answered):
            earlier = self._last_fresh_reply(reply)
            possible, concerned = self._possible(reply, earlier)
            debt = self._debt(reply, earlier, possible, concerned)
            verdict = self._verdict(reply, possible, debt)
            if reply.is_called_fresh and verdict in (Verdict.FRESH, Verdict.ABSENT):
                self.fresh_replies[reply.question].append(reply)
            yield reply, verdict, debt

    def _verdict(self, reply: Reply, possible: set[Version | None], debt: Debt | None) -> Verdict:
        if reply.status == 0:
            is_restarting = any(each.overlaps(reply.asked, reply.answered) for each in self.events.restarts)
            return Verdict.RESTART if is_restarting else Verdict.NO_ANSWER
        if reply.status in (502, 503, 504):
            return Verdict.WITHHELD if debt else Verdict.OUTAGE
        if reply.status not in (200, 404):
            return Verdict.WRONG_STATUS
        if not reply.is_intact:
            return Verdict.WRONG_BODY
        if reply.version is None:
            return Verdict.ABSENT if None in possible else Verdict.FALSE_ABSENCE
        if reply.version not in possible:
            return Verdict.WRONG_VERSION
        return Verdict.FRESH if reply.is_called_fresh else Verdict.STALE

    def _possible(self, reply: Reply, earlier: Reply | None) -> tuple[set[Version | None], list[str]]:
        """The right answers, with None for an absence, and the upstreams that have a say in them.

        The first upstream that has an entity wins (mdq.md). A search covers all of them (discovery.md).
        """
        offers = reply.question.offers
        possible: set[Version | None] = set()
        concerned = []
        for upstream, has in offers.items():
            concerned.append(upstream)
            epochs = range(epoch_at(self._oldest(upstream, reply, earlier)), epoch_at(reply.answered) + 1)
            possible |= {Version(upstream, epoch) for epoch in epochs if has(epoch)}
            if all(map(has, epochs)):
                break
        else:
            possible.add(None)
        return possible, list(offers) if reply.question.kind == "search" else concerned

    def _oldest(self, upstream: str, reply: Reply, earlier: Reply | None) -> float:
        """The earliest time whose word from this upstream may still count (caching.md)."""
        # What was purged or replaced never comes back.
        limits = [0.0, *(each.began for each in self._purges(upstream, reply) if each.ended < reply.asked)]
        if earlier and upstream in _consulted(earlier):
            limits.append(earlier.asked - FRESH_FOR)
        # A stale copy must say that it is one, and needs an outage. An expired 404 is never served.
        is_current = reply.status == 404 or (reply.status == 200 and reply.is_called_fresh)
        if is_current or self._is_healthy(upstream, reply.asked, reply.answered):
            limits.append(reply.asked - FRESH_FOR)
        return max(limits)

    def _debt(
        self, reply: Reply, earlier: Reply | None, possible: set[Version | None], concerned: list[str]
    ) -> Debt | None:
        question = reply.question
        # Only a complete walk can show that a subject is not in the tree (resolver.md).
        pause = WALK_PAUSE if question.kind == "resolve" and None in possible else 0
        failing = [each for each in concerned if not self._is_healthy(each, reply.asked - pause, reply.answered)]
        if not failing:
            return Debt.HEALTHY
        if None not in possible and all(self._has_reserve(each, reply) for each in failing):
            return Debt.RESERVE
        if earlier is None or earlier.status != 200:
            return None
        if any(purge.ended >= earlier.asked for each in concerned for purge in self._purges(each, reply)):
            return None
        # An entity that has moved to another upstream may have no copy there. A search has copies of all.
        has_stayed = {_owner(version) for version in possible} == {_owner(earlier.version)}
        return Debt.COPY if has_stayed or question.kind == "search" else None

    def _is_healthy(self, upstream: str, start: float, end: float) -> bool:
        """Whether it worked all that time, and for so long before that the proxy must have noticed."""
        return not any(each.is_felt(start, end) for each in self.events.outages if upstream in each.upstreams)

    def _has_reserve(self, upstream: str, reply: Reply) -> bool:
        """Whether, since the last purge, some outage has come only after an undisturbed time to fill the reserve."""
        if upstream not in reply.question.reserved:
            return False
        emptied = max((each.ended for each in self._purges(upstream, reply)), default=0)
        pause = WALK_PAUSE if reply.question.kind == "resolve" else 0
        ends = (each.began - 0.001 for each in self.events.outages if upstream in each.upstreams)
        return any(
            all(self._is_healthy(each, end - TO_FILL_RESERVE - pause, end) for each in reply.question.reserved)
            and not any(each.overlaps(end - TO_FILL_RESERVE, end) for each in self.events.restarts)
            for end in ends
            if emptied + TO_FILL_RESERVE <= end <= reply.answered
        )

    def _purges(self, upstream: str, reply: Reply) -> Iterator[Span]:
        """Those that had begun when the reply came."""
        for purge in self.events.purges:
            is_covered = upstream in purge.upstreams and purge.identifier in (None, reply.question.identifier)
            if is_covered and purge.began <= reply.answered:
                yield purge

    def _last_fresh_reply(self, reply: Reply) -> Reply | None:
        """The latest to the same question whose documents the proxy must have kept."""
        crashes = [each for each in self.events.crashes if each.began <= reply.answered]
        for earlier in reversed(self.fresh_replies[reply.question]):
            is_lost = any(each.overlaps(earlier.asked, earlier.answered + LOST_IN_CRASH) for each in crashes)
            if earlier.answered < reply.asked and not is_lost:
                return earlier
        return None


def _owner(version: Version | None) -> str | None:
    return version.upstream if version else None


def _consulted(reply: Reply) -> list[str]:
    """The upstreams down to the one that answered."""
    upstreams = list(reply.question.offers)
    return upstreams[: upstreams.index(reply.version.upstream) + 1] if reply.version else upstreams
