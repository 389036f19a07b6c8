"""Connects the step to wit/deps/shardwright.wit, from which the build generates `wit_world`."""

from operation import commit, rollback
from wit_world import exports
from wit_world.exports.operation import Done, Next_Planned, Step, Undo_Data
from wit_world.imports import sql


class Operation(exports.Operation):
    def commit(self, step: Step) -> Done:
        output, undo = commit(execute, step.input)
        return Done(output, Undo_Data(undo), Next_Planned())

    def rollback(self, step: Step, data: bytes | None) -> None:
        rollback(execute, data)


def execute(statement: str, params: str, expect_rows: int) -> str:
    # Left uncaught, the host's `Err` becomes the step's error, and stays permanent or retryable.
    return sql.execute([sql.Statement(statement, params, expect_rows, shard=None)])[0]
