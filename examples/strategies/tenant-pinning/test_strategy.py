import unittest
from collections import Counter

from strategy import ParamsError, Tenants

SHARDS = ["a", "b", "c", "d", "e"]
PINNED = {"acme": ["a"], "bigcorp": ["b", "c"]}
IDS = [str(number) for number in range(1000)]
OTHERS = [f"tenant-{number}" for number in range(1000)]


def homes(tenants):
    return [tenants.shard_of(tenant, "1") for tenant in OTHERS]


class RoutingTest(unittest.TestCase):
    def setUp(self):
        self.tenants = Tenants(SHARDS, {"pinned": PINNED})

    def assert_even(self, answers, shards):
        counts = Counter(answers)
        self.assertCountEqual(counts, shards)
        self.assertGreater(min(counts.values()), 0.9 * len(answers) / len(shards))

    def test_a_pinned_tenant_is_spread_evenly_over_its_own_shards(self):
        for tenant, own in PINNED.items():
            self.assert_even([self.tenants.shard_of(tenant, row_id) for row_id in IDS], own)

    def test_other_tenants_are_spread_evenly_over_the_shards_without_a_pin(self):
        self.assert_even(homes(self.tenants), ["d", "e"])

    def test_another_tenant_lives_whole_on_one_shard(self):
        self.assertEqual(len({self.tenants.shard_of("smallco", row_id) for row_id in IDS}), 1)

    def test_shared_may_name_a_shard_that_has_a_pin(self):
        self.assert_even(homes(Tenants(SHARDS, {"pinned": PINNED, "shared": ["a", "e"]})), ["a", "e"])

    def test_a_tenant_in_another_case_is_not_pinned(self):
        self.assertIn(self.tenants.shard_of("Acme", "1"), ["d", "e"])

    def test_the_order_of_the_shards_does_not_matter(self):
        self.assertEqual(homes(Tenants(SHARDS[::-1], {"pinned": PINNED})), homes(self.tenants))

    def test_a_new_shared_shard_only_takes_tenants_from_the_others(self):
        grown = Tenants([*SHARDS, "f"], {"pinned": PINNED})
        moved_to = {new for old, new in zip(homes(self.tenants), homes(grown), strict=True) if old != new}
        self.assertEqual(moved_to, {"f"})

    def test_known_keys_keep_their_shards(self):
        self.assertEqual("".join(self.tenants.shard_of("bigcorp", row_id) for row_id in IDS[:12]), "ccbcbbbbbbbc")
        self.assertEqual("".join(homes(self.tenants)[:12]), "eddddeeedded")

    def test_a_tenant_narrows_to_the_shards_that_hold_its_rows(self):
        for tenant in [*PINNED, *OTHERS[:10]]:
            holders = {self.tenants.shard_of(tenant, row_id) for row_id in IDS}
            self.assertCountEqual(self.tenants.shards_of(tenant), holders)


class ParamsTest(unittest.TestCase):
    def assert_refused(self, params, cause):
        with self.subTest(params=params), self.assertRaisesRegex(ParamsError, cause):
            Tenants(SHARDS, params)

    def test_an_unknown_param_is_refused(self):
        self.assert_refused({"pinned": PINNED, "share": ["d"]}, "unknown param `share`")

    def test_pinned_must_be_a_table(self):
        for params in [{}, {"pinned": ["acme"]}, {"pinned": "acme"}]:
            self.assert_refused(params, "`pinned` must be a table")

    def test_shards_must_be_a_list_of_ids(self):
        for wrong in ["a", [], [1], [["a"]], {"a": 1}, None]:
            self.assert_refused({"pinned": {"acme": wrong}}, "`pinned.acme` must be a list")
            self.assert_refused({"pinned": PINNED, "shared": wrong}, "`shared` must be a list")

    def test_an_unknown_shard_is_refused(self):
        self.assert_refused({"pinned": {"acme": ["z"]}}, "`pinned.acme` names `z`, which is not")
        self.assert_refused({"pinned": PINNED, "shared": ["d", "z"]}, "`shared` names `z`, which is not")

    def test_a_repeated_shard_is_refused(self):
        self.assert_refused({"pinned": {"acme": ["a", "a"]}}, "`a` more than once")

    def test_a_tenant_with_a_trailing_space_is_refused(self):
        self.assert_refused({"pinned": {"acme ": ["a"]}}, "can never match")

    def test_shared_is_required_when_every_shard_has_a_pin(self):
        self.assert_refused({"pinned": {"acme": SHARDS}}, "every shard has a pinned tenant")
