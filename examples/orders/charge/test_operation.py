import unittest
from unittest.mock import Mock

from operation import PaymentError, charge, refund

INPUT = '{"card": "good", "cents": 250}'


class OperationTest(unittest.TestCase):
    def test_a_charge_carries_the_key_and_gives_the_id(self):
        post = Mock(return_value=(201, b'{"id": "ch_1", "cents": 250}'))
        self.assertEqual(charge(post, "k", INPUT), '{"id": "ch_1"}')
        post.assert_called_once_with("/charges", {"Idempotency-Key": "k"}, INPUT)

    def test_a_refund_names_the_key(self):
        post = Mock(return_value=(200, b"{}"))
        refund(post, "k")
        post.assert_called_once_with("/refunds", {}, '{"key": "k"}')

    def test_only_a_passing_fault_is_retryable(self):
        for status in [302, 400, 401, 402, 408, 410, 429, 500, 503]:
            post = Mock(return_value=(status, b"why \xff"))
            for function, arguments in [(charge, ["k", INPUT]), (refund, ["k"])]:
                with self.assertRaisesRegex(PaymentError, f"{status}: why") as raised:
                    function(post, *arguments)
                self.assertEqual(raised.exception.retryable, status in [408, 429, 500, 503])

    def test_a_reply_without_an_id_is_a_permanent_error(self):
        for body in [b"", b"{}", b"[]"]:
            with self.assertRaisesRegex(PaymentError, "no charge id") as raised:
                charge(Mock(return_value=(200, body)), "k", INPUT)
            self.assertFalse(raised.exception.retryable)
