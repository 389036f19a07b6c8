import unittest
from unittest.mock import Mock

from handler import ADD, restock

PAYLOAD = '["pêche", 2]'


class HandlerTest(unittest.TestCase):
    def test_the_stock_is_raised_and_that_is_published(self):
        execute, publish = Mock(), Mock()
        restock(execute, publish, "pêche", PAYLOAD)
        execute.assert_called_once_with(ADD, PAYLOAD, 1)
        publish.assert_called_once_with("stock.raised", "pêche", PAYLOAD)

    def test_an_sql_error_is_passed_on(self):
        error = RuntimeError("the shard is down")
        with self.assertRaises(RuntimeError) as raised:
            restock(Mock(side_effect=error), Mock(), None, PAYLOAD)
        self.assertIs(raised.exception, error)
