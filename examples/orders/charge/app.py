"""Connects the step to wit/deps/shardwright.wit, from which the build generates `wit_world`."""

from componentize_py_types import Err
from operation import PaymentError, charge, refund
from wit_world import exports
from wit_world.exports.operation import Done, Next_Planned, Step, Undo_Data
from wit_world.imports import config, http
from wit_world.imports.types import Error, Error_Permanent, Error_Retryable


class Operation(exports.Operation):
    def commit(self, step: Step) -> Done:
        try:
            output = charge(post, step.key, step.input)
        except PaymentError as error:
            raise step_error(error) from None
        # A refund needs only the step's key, but `Undo_Nothing` would mean that there is no refund.
        return Done(output, Undo_Data(b""), Next_Planned())

    def rollback(self, step: Step, data: bytes | None) -> None:
        try:
            refund(post, step.key)
        except PaymentError as error:
            raise step_error(error) from None


def post(path: str, headers: dict[str, str], body: str) -> tuple[int, bytes]:
    url = config.get("payments_url").rstrip("/") + path
    headers = {"Authorization": f"Bearer {config.get('payments_token')}", "Content-Type": "application/json", **headers}
    response = http.send(http.Request("POST", url, list(headers.items()), body.encode()))
    return response.status, response.body


def step_error(error: PaymentError) -> Err[Error]:
    return Err(Error_Retryable(str(error)) if error.retryable else Error_Permanent(str(error)))
