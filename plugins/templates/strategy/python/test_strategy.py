import unittest

from strategy import fnv1a, shard_of, shards_between

SHARDS = ["a", "b", "c"]


class StrategyTest(unittest.TestCase):
    def test_blocks_of_1000_ids_take_the_shards_in_turn(self):
        keys = [-1001, -1000, -1, 0, 999, 1000, 2000, 3000]
        self.assertEqual([shard_of(key, SHARDS) for key in keys], list("bccaabca"))

    def test_text_goes_by_the_fnv1a_hash_of_its_utf8(self):
        self.assertEqual(fnv1a("foobar"), 0xBF9CF968)
        self.assertEqual(shard_of("Zoë", SHARDS), "a")

    def test_a_range_names_the_shards_of_its_keys(self):
        for lower, upper in [(5, 5), (999, 1000), (-1, 0), (-2500, 7000), (3000, 0)]:
            holders = {shard_of(key, SHARDS) for key in range(lower, upper + 1)}
            self.assertCountEqual(shards_between(lower, upper, SHARDS), holders)

    def test_the_widest_range_names_each_shard_once(self):
        self.assertCountEqual(shards_between(-(2**63), 2**63 - 1, SHARDS), SHARDS)
