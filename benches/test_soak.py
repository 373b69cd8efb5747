"""Each rule of the soak's judge can fail, and holds back where the manual promises nothing. Nothing here is timed."""

import base64
import hashlib
import json
import tempfile
import unittest
from collections import defaultdict
from dataclasses import replace
from http.client import HTTPMessage
from pathlib import Path
from xml.etree.ElementTree import canonicalize

from harness.documents import SIGNATURE, place
from soak import bodies, world
from soak.judge import Debt, Events, Judge, Reply, Span, Verdict, Version, epoch_at
from soak.keys import Key
from soak.proxy import is_called_fresh
from soak.run import Outcome

QUESTIONS = world.questions(defaultdict(lambda: "http://127.0.0.1"))
PLAIN = QUESTIONS["entity"][2]
UNKNOWN = QUESTIONS["entity"][0]
ALWAYS_HIGH = QUESTIONS["signed"][8]
# `high` has it from 100 to 110 s, and again from 120 s. `low` always has it.
COMES_AND_GOES = QUESTIONS["signed"][1]
PRELOADED = QUESTIONS["reserve"][0]
SEARCH = QUESTIONS["search"][8]
LEAF = QUESTIONS["resolve"][39]
REMOVED_AT_100 = QUESTIONS["resolve"][5]


def served(question, at, upstream, of=None):
    """A fresh answer, with the document of the time `of`."""
    return Reply(question, at, at + 0.01, 200, Version(upstream, epoch_at(at if of is None else of)))


def stale(question, at, upstream, of):
    return replace(served(question, at, upstream, of), is_called_fresh=False)


def refused(question, at, status=503):
    return Reply(question, at, at + 0.01, status)


def span(began, ended, *upstreams, identifier=None):
    return Span(began, ended, frozenset(upstreams), identifier)


def down(*upstreams):
    return [span(110, 117, *upstreams)]


def verdict(*replies, **events):
    """That on the last reply."""
    return list(Judge(Events(**events)).judge(replies))[-1][1]


class WrongAnswers(unittest.TestCase):
    def test_a_broken_connection_needs_a_restart(self):
        self.assertEqual(verdict(refused(PLAIN, 100, 0), restarts=[span(90, 91)]), Verdict.NO_ANSWER)
        self.assertEqual(verdict(refused(PLAIN, 100, 0), restarts=[span(99, 101)]), Verdict.RESTART)

    def test_no_outage_excuses_a_500_or_a_damaged_body(self):
        self.assertEqual(verdict(refused(PLAIN, 112, 500), outages=down("even")), Verdict.WRONG_STATUS)
        damaged = replace(served(PLAIN, 112, "even"), is_intact=False)
        self.assertEqual(verdict(damaged, outages=down("even")), Verdict.WRONG_BODY)

    def test_an_outage_is_no_broken_chain(self):
        reply, outages, purges = refused(LEAF, 112, 400), down("leaves"), [span(108, 109, "leaves")]
        self.assertEqual(verdict(reply, outages=outages, purges=purges), Verdict.WRONG_STATUS)

    def test_an_outage_is_no_absence(self):
        self.assertEqual(verdict(refused(PLAIN, 112, 404), outages=down("even")), Verdict.FALSE_ABSENCE)
        self.assertEqual(verdict(refused(UNKNOWN, 112, 404)), Verdict.ABSENT)
        self.assertEqual(verdict(refused(SEARCH, 112, 200)), Verdict.FALSE_ABSENCE)

    def test_an_expired_404_is_never_served(self):
        only_high = QUESTIONS["signed"][65]
        self.assertEqual(verdict(refused(only_high, 101, 404)), Verdict.ABSENT)
        late = replace(refused(only_high, 104, 404), is_called_fresh=False)
        self.assertEqual(verdict(late, outages=[span(99, 106, "high")]), Verdict.FALSE_ABSENCE)

    def test_an_old_copy_needs_an_outage_and_must_say_that_it_is_stale(self):
        self.assertEqual(verdict(served(PLAIN, 112, "even", of=109)), Verdict.FRESH)
        self.assertEqual(verdict(stale(PLAIN, 114, "even", of=109), outages=down("even")), Verdict.STALE)
        self.assertEqual(verdict(stale(PLAIN, 114, "even", of=109), outages=down("odd")), Verdict.WRONG_VERSION)
        self.assertEqual(verdict(served(PLAIN, 114, "even", of=109), outages=down("even")), Verdict.WRONG_VERSION)

    def test_a_replaced_copy_comes_back_only_after_a_crash(self):
        replies = served(PLAIN, 109, "even"), stale(PLAIN, 114, "even", of=100)
        self.assertEqual(verdict(*replies, outages=down("even")), Verdict.WRONG_VERSION)
        self.assertEqual(verdict(*replies, outages=down("even"), crashes=[span(110, 111)]), Verdict.STALE)

    def test_a_purged_copy_is_gone_even_within_its_lifetime(self):
        old = served(PLAIN, 101, "even", of=99)
        self.assertEqual(verdict(old, purges=[span(100, 100.1, "even")]), Verdict.WRONG_VERSION)
        self.assertEqual(verdict(old, purges=[span(100, 100.1, "even", identifier="urn:other")]), Verdict.FRESH)

    def test_the_highest_upstream_wins_as_entities_come_and_go(self):
        self.assertEqual(verdict(served(COMES_AND_GOES, 101, "low")), Verdict.FRESH)
        self.assertEqual(verdict(served(COMES_AND_GOES, 104, "low")), Verdict.WRONG_VERSION)
        self.assertEqual(verdict(served(COMES_AND_GOES, 114, "low")), Verdict.FRESH)
        self.assertEqual(verdict(served(COMES_AND_GOES, 114, "high", of=109)), Verdict.WRONG_VERSION)

    def test_a_signing_mount_does_not_pass_over_an_upstream_that_is_down(self):
        self.assertEqual(verdict(stale(ALWAYS_HIGH, 112, "low", of=112), outages=down("high")), Verdict.WRONG_VERSION)

    def test_a_bad_or_excluded_entity_is_served_from_nowhere(self):
        bad, excluded = QUESTIONS["signed"][world.BAD_ENTITY], QUESTIONS["signed"][7]
        for question, upstream in ((bad, "aggregate"), (bad, "low"), (excluded, "low")):
            self.assertEqual(verdict(served(question, 100, upstream)), Verdict.WRONG_VERSION)

    def test_a_removed_subordinate_stops_resolving(self):
        self.assertEqual(verdict(refused(REMOVED_AT_100, 99, 404)), Verdict.FALSE_ABSENCE)
        self.assertEqual(verdict(served(REMOVED_AT_100, 102, "middle", of=99)), Verdict.FRESH)
        self.assertEqual(verdict(served(REMOVED_AT_100, 104, "middle", of=99)), Verdict.WRONG_VERSION)


class OwedAnswers(unittest.TestCase):
    def test_healthy_upstreams_owe_a_document_or_a_404(self):
        self.assertEqual(verdict(refused(PLAIN, 100)), Verdict.WITHHELD)
        self.assertEqual(verdict(refused(UNKNOWN, 100)), Verdict.WITHHELD)

    def test_an_outage_excuses_errors_until_the_retry_is_due(self):
        self.assertEqual(verdict(refused(PLAIN, 126), outages=down("even")), Verdict.OUTAGE)
        self.assertEqual(verdict(refused(PLAIN, 128), outages=down("even")), Verdict.WITHHELD)

    def test_a_lower_upstream_excuses_a_search_and_no_lookup(self):
        self.assertEqual(verdict(refused(PLAIN, 112), outages=down("odd")), Verdict.WITHHELD)
        self.assertEqual(verdict(refused(SEARCH, 112), outages=down("low")), Verdict.OUTAGE)

    def test_only_the_resolvers_404_may_wait_for_the_next_walk(self):
        self.assertEqual(verdict(refused(REMOVED_AT_100, 150), outages=down("middle")), Verdict.OUTAGE)
        self.assertEqual(verdict(refused(REMOVED_AT_100, 160), outages=down("middle")), Verdict.WITHHELD)
        self.assertEqual(verdict(refused(LEAF, 150), outages=down("middle")), Verdict.WITHHELD)

    def test_a_copy_is_owed_across_restarts_and_crashes_until_it_is_purged(self):
        for question, upstream in ((PLAIN, "even"), (SEARCH, "high")):
            replies, outages = (served(question, 100, upstream), refused(question, 112)), down(upstream)
            late, soon = [span(108, 109)], [span(101, 102, upstream)]
            self.assertEqual(verdict(*replies, outages=outages, restarts=soon), Verdict.WITHHELD)
            self.assertEqual(verdict(*replies, outages=outages, crashes=late), Verdict.WITHHELD)
            self.assertEqual(verdict(*replies, outages=outages, crashes=soon), Verdict.OUTAGE)
            self.assertEqual(verdict(*replies, outages=outages, purges=soon), Verdict.OUTAGE)

    def test_a_404_is_no_copy_and_nor_is_that_of_another_upstream(self):
        self.assertEqual(
            verdict(refused(UNKNOWN, 109, 404), refused(UNKNOWN, 114), outages=down("even")), Verdict.OUTAGE
        )
        replies = served(COMES_AND_GOES, 105, "high"), refused(COMES_AND_GOES, 114)
        self.assertEqual(verdict(*replies, outages=down("low"), purges=[span(104, 104, "low")]), Verdict.OUTAGE)

    def test_a_reserve_is_owed_once_there_was_time_to_fill_it(self):
        for question, upstream in ((PRELOADED, "low"), (LEAF, "leaves")):
            reply, outages = refused(question, 112), down(upstream)
            self.assertEqual(verdict(reply, outages=outages, purges=[span(100, 101, upstream)]), Verdict.WITHHELD)
            self.assertEqual(verdict(reply, outages=outages, purges=[span(105, 106, upstream)]), Verdict.OUTAGE)

    def test_a_reserve_does_not_speak_for_a_higher_upstream(self):
        self.assertEqual(verdict(refused(PRELOADED, 112), outages=down("high", "low")), Verdict.OUTAGE)

    def test_a_run_fails_by_a_fault_or_by_a_rule_that_it_has_not_tried(self):
        good = Outcome(debts=dict.fromkeys(Debt, 1), seen={("search", Verdict.FRESH), ("search", Verdict.STALE)})
        good.require_no_fault()
        for change in ({"complaints": ["x"]}, {"debts": defaultdict(int)}, {"seen": {("search", Verdict.FRESH)}}):
            with self.assertRaises(SystemExit):
                replace(good, **change).require_no_fault()


class Reading(unittest.TestCase):
    @classmethod
    def setUpClass(cls):
        cls.key = Key(Path(cls.enterClassContext(tempfile.TemporaryDirectory())), "key")

    def is_intact(self, question, body):
        return bodies.read(question, body, self.key)[1]

    def test_a_body_must_be_the_whole_document_that_was_asked_for(self):
        version = Version("high", 7)
        hit = {"entityID": SEARCH.identifier, "title": f"{place(8)} {bodies.label(version)}"}
        entity, rows = bodies.entity(2, version), bodies.listing(version)
        for question, right, wrong in (
            (PLAIN, entity, entity[:-1]),
            (PLAIN, entity, bodies.entity(4, version)),
            (QUESTIONS["iiidap"][1], bodies.lookup("86.100/1", version), bodies.lookup("86.100/2", version)),
            (QUESTIONS["listing"][0], json.dumps(rows).encode(), json.dumps(rows[:40]).encode()),
            (SEARCH, json.dumps([hit]).encode(), json.dumps([hit, hit]).encode()),
        ):
            self.assertEqual(bodies.read(question, right, self.key), (version, True))
            self.assertFalse(self.is_intact(question, wrong))
            self.assertFalse(self.is_intact(question, b"<html>maintenance</html>"))

    def test_an_entity_needs_a_signature_over_its_content(self):
        entity = bodies.entity(8, Version("high", 7))
        digest = base64.b64encode(hashlib.sha256(canonicalize(entity).encode()).digest()).decode()
        info = f"<ds:SignedInfo xmlns:ds={SIGNATURE!r}><ds:DigestValue>{digest}</ds:DigestValue></ds:SignedInfo>"

        def signed(message):
            value = base64.b64encode(self.key.sign(message.encode())).decode()
            signature = f"<ds:Signature>{info}<ds:SignatureValue>{value}</ds:SignatureValue></ds:Signature>"
            return entity.replace(b">", f">{signature}".encode(), 1)

        right = signed(canonicalize(info))
        self.assertTrue(self.is_intact(ALWAYS_HIGH, right))
        for wrong in (entity, signed("other"), right.replace(b" entityID", b' ID="added" entityID')):
            self.assertFalse(self.is_intact(ALWAYS_HIGH, wrong))

    def test_a_resolve_response_needs_the_policy_and_a_signature(self):
        metadata = {"client_name": bodies.label(Version("middle", 7)), "client_uri": LEAF.identifier}
        without_policy, right = (
            self.key.statement({"sub": LEAF.identifier, "metadata": {"openid_relying_party": metadata | more}})
            for more in ({}, {"contacts": ["anchor"]})
        )
        self.assertTrue(self.is_intact(LEAF, right))
        self.assertFalse(self.is_intact(LEAF, without_policy))
        self.assertFalse(self.is_intact(LEAF, right.rpartition(b".")[0] + b".AAAA"))

    def test_a_reply_is_called_fresh_unless_a_header_says_otherwise(self):
        for name, value, is_fresh in (
            ("Cache-Control", "max-age=2", True),
            ("Cache-Control", "max-age=0", False),
            ("Cache-Status", "metagate; fwd=stale; detail=revalidated", True),
            ("Cache-Status", "metagate; hit; detail=stale", False),
        ):
            headers = HTTPMessage()
            headers[name] = value
            self.assertEqual(is_called_fresh(headers), is_fresh)
