"""Follows a page in a terminal, and keeps track of the commands that it has run."""

import json
import re
from collections.abc import Iterator
from typing import Any

from not_run import reason_not_to_run
from pages import Command, Page
from terminal import Result, Terminal

# Ids, times and tags differ in each run.
VARYING = re.compile(r"\d{14}-[0-9a-f]{32}|\d{4}-\d\d-\d\dT[\d:.]+Z|[0-9a-f]{8}-[0-9a-f-]{27}|[0-9a-f]{16}#\d+")


def same(found: object, wanted: object) -> None:
    assert found == wanted, f"\n   found: {found}\nexpected: {wanted}"


def same_reply(found: Any, shown: str) -> None:
    same(*(VARYING.sub("…", json.dumps(reply, sort_keys=True)) for reply in (found, json.loads(shown))))


def open_bank(terminal: Terminal) -> list[Result]:
    """The server and the two accounts that the guides begin with."""
    return [terminal.run(command.text) for command in Page("docs/cli.md").block("init", "sh").commands()]


class Reader:
    def __init__(self, page: Page, terminal: Terminal) -> None:
        self.page, self.terminal = page, terminal
        self.done: set[Command] = set()

    def run(self, command: Command, status: int | None = None, fill: dict[str, str] | None = None) -> Result:
        text = command.text
        for placeholder, value in (fill or {}).items():
            text = re.sub(rf"\b{placeholder}\b", value, text)
        try:
            result = self.terminal.run(text, status)
        except AssertionError as error:
            raise AssertionError(f"{self.page.name}:{command.line}: {error}") from None
        self.done.add(command)
        return result

    def commands(self, heading: str, index: int = 0) -> Iterator[Command]:
        commands = self.page.block(heading, "sh", index).commands()
        return (command for command in commands if not reason_not_to_run(self.page, command))

    def follow(self, heading: str, index: int = 0, statuses: dict[int, int] | None = None) -> list[Result]:
        """Runs a block. `statuses` has the HTTP status of each command that is meant to fail, by its position."""
        commands = enumerate(self.commands(heading, index))
        return [self.run(command, (statuses or {}).get(position)) for position, command in commands]

    def follow_to_reply(self, heading: str, statuses: dict[int, int] | None = None) -> None:
        """Runs a block, whose last reply must be the JSON that the page shows."""
        same_reply(self.follow(heading, 0, statuses)[-1].json(), self.page.block(heading, "json").text)
