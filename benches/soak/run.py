"""A soak from start to end: two proxies before the same upstreams, and what came of it.

One proxy is reloaded and never restarted, so that a leak can show. The other is restarted and never reloaded, since a
reload starts background work anew and would hide any that has got stuck. Both are purged.
"""

import itertools
import random
import statistics
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field

from harness import servers
from harness.process import require

from .judge import EPOCH, Debt, Judge, Verdict
from .keys import Key
from .proxy import Proxy
from .upstreams import CYCLE, OUTAGE, Upstreams

CLIENTS_PER_GROUP = 3
RELOAD_EVERY = 3
# Seconds of a cycle. Purges come at the turn of an epoch, once the upstreams have recovered.
PURGE_AT = (2 * EPOCH, 4 * EPOCH)
# In turn: in an outage, while all is well, and just before an outage.
RESTART_AT = (CYCLE - OUTAGE + 2, CYCLE - OUTAGE + 1, 3 * EPOCH + 2, CYCLE - OUTAGE - 1, CYCLE - 2)
FAULTS_SHOWN = 20


@dataclass
class Outcome:
    """The sum of both proxies' replies. The memory is that of the one that was reloaded."""

    verdicts: Counter[Verdict] = field(default_factory=Counter)
    debts: Counter[Debt] = field(default_factory=Counter)
    # Pairs of a question's kind and a verdict. Without a fresh and a stale answer, a kind has not been tried.
    seen: set[tuple[str, Verdict]] = field(default_factory=set)
    complaints: list[str] = field(default_factory=list)
    megabytes: list[float] = field(default_factory=list)
    reloads: int = 0
    restarts: int = 0
    purges: int = 0

    def add(self, proxy: Proxy) -> None:
        faults = []
        for reply, verdict, debt in Judge(proxy.events).judge(proxy.replies):
            self.verdicts[verdict] += 1
            if debt and verdict is not Verdict.RESTART:
                self.debts[debt] += 1
            self.seen.add((reply.question.kind, verdict))
            if verdict.is_fault:
                faults.append(
                    f"{verdict.value} from {reply.asked:.2f} to {reply.answered:.2f} s: {reply.question.target} got"
                    f" {reply.status}, {reply.version}, called fresh: {reply.is_called_fresh},"
                    f" owed by: {debt and debt.value} {proxy.reasons.get(reply, '')}"
                )
        if faults:
            faults[FAULTS_SHOWN:] = [f"{len(faults)} faults in all, among {proxy.events}"]
        log = proxy.log()
        faults += [line for line in log.splitlines() if "panicked" in line]
        # A proxy that hangs looks like a stall, so stalls may excuse only a small part of the run.
        stalled = sum(each.ended - each.began for each in proxy.stalls)
        if stalled > proxy.replies[-1].answered / 10:
            faults.append(f"it or the machine stalled for {stalled:.0f} s, which leaves too little to judge")
        self.complaints += [f"the {proxy.name} proxy: {each}" for each in faults]
        self.reloads += log.count("configuration reloaded")
        self.restarts += len(proxy.events.restarts)
        self.purges += len(proxy.events.purges)

    def answers(self) -> str:
        verdicts = ", ".join(f"{count:,} {verdict.value}" for verdict, count in self.verdicts.most_common())
        return f"{verdicts}; {self.debts.total() / self.verdicts.total():.0%}"

    def memory(self) -> tuple[float, float]:
        """The medians of the second fifth of the run and of the last."""
        fifth = len(self.megabytes) // 5
        return statistics.median(self.megabytes[fifth : 2 * fifth]), statistics.median(self.megabytes[-fifth:])

    def require_no_fault(self) -> None:
        """A run also fails if it has not put each rule to the test."""
        wanted = {(kind, verdict) for kind, _ in self.seen for verdict in (Verdict.FRESH, Verdict.STALE)}
        gaps = [f"no answer of the kind {kind} was {verdict.value}" for kind, verdict in wanted - self.seen]
        gaps += [f"no answer was owed by {debt.value}" for debt in Debt if not self.debts[debt]]
        require(not self.complaints and not gaps, "\n".join(["the soak", *self.complaints, *gaps]))


def _purge(proxy: Proxy, done: threading.Event, dice: random.Random, at: float) -> None:
    """One entity is asked for just before its change and just after the purge, while its old copy would be fresh."""
    question = dice.choice(dice.choice([group for name, group in proxy.questions.items() if name != "reserve"]))
    mount = f"/{question.target.split('/')[1]}/"
    choices = [({"mount": mount}, frozenset(question.offers))]
    if question.kind in ("entity", "signed", "search"):
        upstream = dice.choice(list(question.offers))
        name = proxy.upstreams.urls[upstream] + ("/entities" if upstream == "aggregate" else "/")
        choices.append(({"upstream": name}, frozenset([upstream])))
    if question.kind in ("entity", "iiidap"):
        choices.append(({"mount": mount, "identifier": question.identifier}, frozenset(question.offers)))
    request, upstreams = dice.choice(choices)
    if not done.wait(at - 0.5 - proxy.upstreams.now()):
        proxy.ask(question)
    if not done.wait(at + 0.01 - proxy.upstreams.now()):
        proxy.purge(request, upstreams)
        proxy.ask(question)


def _keep_operating(proxy: Proxy, done: threading.Event, dice: random.Random, with_restarts: bool) -> None:
    for cycle in itertools.count():
        restart_at = [RESTART_AT[cycle % len(RESTART_AT)]] if with_restarts else []
        for second in sorted([*PURGE_AT, *restart_at]):
            at = cycle * CYCLE + second
            if second in PURGE_AT:
                _purge(proxy, done, dice, at)
            elif not done.wait(at - proxy.upstreams.now()):
                proxy.restart(is_crash=cycle % 2 == 1)
            if done.is_set():
                return


def run(seconds: int, seed: int, pause: float) -> Outcome:
    """`seed` decides the outages and the purges. Each client rests for `pause` seconds between its requests."""
    outcome = Outcome()
    done = threading.Event()
    with ExitStack() as stack:
        keys = stack.enter_context(servers.scratch())
        key = Key(keys, "proxy")
        upstreams = Upstreams(stack, Key(keys, "federation"), seconds, seed)
        reloaded = Proxy("reloaded", stack, upstreams, key)
        restarted = Proxy("restarted", stack, upstreams, key)
        clients = list(itertools.product(reloaded.questions, range(CLIENTS_PER_GROUP)))
        with ThreadPoolExecutor(2 * (len(clients) + 3)) as pool, ExitStack() as ending:
            ending.callback(done.set)
            jobs = []
            for proxy in (reloaded, restarted):
                dice = random.Random(f"{seed} {proxy.name}")
                jobs.append(pool.submit(proxy.keep_watching, done))
                jobs.append(pool.submit(proxy.keep_hogging, done, random.Random(seed)))
                jobs.append(pool.submit(_keep_operating, proxy, done, dice, proxy is restarted))
                for group, number in clients:
                    dice = random.Random(f"{seed} {proxy.name} {group} {number}")
                    jobs.append(pool.submit(proxy.keep_asking, done, group, dice, pause))
            # A job ends early only by an error.
            while upstreams.now() < seconds and not any(job.done() for job in jobs):
                reloaded.reload()
                done.wait(RELOAD_EVERY)
                outcome.megabytes.append(reloaded.server.resident_megabytes())
        for job in jobs:
            job.result()
        outcome.add(reloaded)
        outcome.add(restarted)
    return outcome
