"""The extended listing over spid-cie-oidc, which has only the plain one."""

from urllib.parse import urlencode

from harness import Case, Metagate
from spid import TYPES, Spid, issuer_and_subject

LEAVES = 11
LIMIT = 3


class FederationUpstream(Case):
    @classmethod
    def setUpClass(cls):
        super().setUpClass()
        cls.spid = Spid(cls, LEAVES)
        cls.proxy = Metagate(cls).serve(f"""
            [[federation]]
            [[federation.upstream]]
            entity_id = "{cls.spid.anchor}"
        """)

    def get(self, endpoint, expect=(200,), **query):
        return self.proxy.get(f"/federation/{endpoint}?{urlencode(query, doseq=True)}", expect=expect)

    def entries(self, cursor=("next_entity_id", "from_entity_id"), **query):
        """Of all pages, each of which but the last must be full."""
        member, parameter = cursor
        entries = []
        for _ in range(LEAVES):
            page = self.get("list_extended", limit=LIMIT, **query).json()
            on_page = page["immediate_subordinate_entities"]
            entries += on_page
            if member not in page:
                self.assertLessEqual(len(on_page), LIMIT)
                return entries
            self.assertEqual(len(on_page), LIMIT)
            query[parameter] = page[member]
        self.fail(f"the pages do not end: {entries}")

    def ids(self, **query):
        return [entry["id"] for entry in self.entries(**query)]

    def test_the_plain_list_is_the_anchors(self):
        self.assertCountEqual(self.spid.get("/list").json(), self.spid.leaves())
        self.assertEqual(self.get("list").json(), self.spid.leaves())

    def test_pages_by_entity_id_cover_all_leaves_in_order(self):
        self.assertEqual(self.ids(), self.spid.leaves())

    def test_pages_by_opaque_cursor_cover_all_leaves_in_order(self):
        self.assertEqual(self.ids(cursor=("next", "from")), self.spid.leaves())

    def test_pages_carry_the_anchors_own_statements(self):
        entries = self.entries(claims="subordinate_statement")
        self.assertEqual([entry["id"] for entry in entries], self.spid.leaves())
        for entry in entries:
            statement = entry["subordinate_statement"]
            self.assertEqual(issuer_and_subject(statement), (self.spid.anchor, entry["id"]))
            self.assertTrue(self.spid.has_sent(statement), statement)

    def test_entity_type_filters_both_lists(self):
        for kind in TYPES:
            with self.subTest(kind):
                self.assertEqual(self.get("list", entity_type=kind).json(), self.spid.leaves(kind))
                self.assertEqual(self.ids(entity_type=kind), self.spid.leaves(kind))
                self.assertEqual(self.ids(entity_type=kind, claims="subordinate_statement"), self.spid.leaves(kind))

    def test_an_entity_type_that_no_leaf_has_lists_nothing(self):
        self.assertEqual(self.ids(entity_type="oauth_resource"), [])

    def test_fetch_of_an_unknown_subject_is_not_found(self):
        answer = self.get("fetch", expect=(404,), sub=f"{self.spid.url}/unknown")
        self.assertEqual(answer.json()["error"], "not_found")
