import unittest
from unittest.mock import Mock

from operation import PUT_BACK, TAKE, commit, rollback

INPUT = '["pêche", 2]'
RESULT = '{"rows_affected": 1}'


class OperationTest(unittest.TestCase):
    def test_commit_takes_from_one_row(self):
        execute = Mock(return_value=RESULT)
        self.assertEqual(commit(execute, INPUT), (RESULT, INPUT.encode()))
        execute.assert_called_once_with(TAKE, INPUT, 1)

    def test_rollback_puts_back_what_commit_took(self):
        _, undo = commit(Mock(), INPUT)
        execute = Mock()
        rollback(execute, undo)
        execute.assert_called_once_with(PUT_BACK, INPUT, 1)

    def test_rollback_without_data_does_nothing(self):
        execute = Mock()
        rollback(execute, None)
        execute.assert_not_called()

    def test_an_sql_error_is_passed_on(self):
        error = RuntimeError("the shard is down")
        for function, argument in [(commit, INPUT), (rollback, INPUT.encode())]:
            with self.assertRaises(RuntimeError) as raised:
                function(Mock(side_effect=error), argument)
            self.assertIs(raised.exception, error)
