"""The manual's commands that are not run here, and why. Any other must be run by its page's guide in test_guides.py."""

import re
from typing import NamedTuple

from pages import Command, Page


class Exemption(NamedTuple):
    page: str
    start: str
    """A regular expression for the start of the command."""
    reason: str

    def covers(self, page: Page, command: Command) -> bool:
        return page.name == self.page and re.match(self.start, command.text) is not None


BUILD = "plugin builds are slow, and covered by tests/integration/plugins/languages.rs and authoring.rs"

EXEMPTIONS = [
    Exemption(
        "README.md", "cargo run --release -- demo", "the demo is covered by tests/integration/operating/command_line.rs"
    ),
    Exemption("README.md", "cargo install ", "SHARDWRIGHT_BINARY stands in for what it installs"),
    Exemption("README.md", "tests/run", "it is what runs this"),
    Exemption("README.md", "shardwright plugin build ", BUILD),
    Exemption("README.md", "examples/cluster/run", "covered by tests/integration/plugins/languages.rs"),
    Exemption("docs/benchmarks.md", r"(\w+=\S+ +)*tests/", "a benchmark"),
    Exemption("docs/console.md", r"cargo build|\S+ tests/console/run|tests/tools/lint", ".ci/run does the same"),
    Exemption("docs/events.md", "shardwright events chain ", "it shows examples/choreography, which languages.rs runs"),
    Exemption("docs/plugins.md", "shardwright plugin build ", BUILD),
    Exemption("docs/plugins.md", r"curl .*/v1/sagas", f"it calls the built operation: {BUILD}"),
    Exemption(
        "docs/runbook.md", "shardwright shard resolve ", "needs PostgreSQL: see tests/integration/operating/orphans.rs"
    ),
]


def reason_not_to_run(page: Page, command: Command) -> str | None:
    return next((exemption.reason for exemption in EXEMPTIONS if exemption.covers(page, command)), None)
