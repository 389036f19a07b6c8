"""Follows docs/splitting.md on a real PostgreSQL."""

import re
import shlex
import shutil

from pages import ROOT, Page
from postgres import postgres, programs
from reader import Reader, same
from terminal import Result, Terminal, eventually

# The load runs beside later commands, so its errors must not go to the files that take theirs.
LOAD_ERRORS = "load.log"


class Split:
    def __init__(self, page: Page, reader: Reader, terminal: Terminal, port: int) -> None:
        self.page, self.reader, self.terminal = page, reader, terminal
        self.fill = {"5432": str(port)}

    def follow(self, heading: str, index: int = 0) -> list[Result]:
        return [self.reader.run(command, fill=self.fill) for command in self.reader.commands(heading, index)]

    def await_writes(self) -> None:
        """Waits until the load has stored some more rows, and fails if it has ended."""
        folder = self.terminal.folder

        def count() -> int:
            same((folder / LOAD_ERRORS).read_text(), "")
            return (folder / "writes.sql").read_text().count("\n")

        before = count()
        eventually("the load", lambda: count() > before + 50)

    def serve_one_database(self) -> None:
        terminal = self.terminal
        shutil.copytree(ROOT / "examples/splitting", terminal.folder / "examples/splitting")
        self.follow("the-database")
        self.follow("propose-a-config")
        proposed = terminal.config.read_text()
        for part in self.page.block("propose-a-config", "toml").text.strip().split("\n\n"):
            assert part in proposed, f"this is not proposed:\n{part}\n\nThe config is:\n{proposed}"
        self.page.says("Eight tables share one")
        same(proposed.count('placement = "tenants"'), 8)
        terminal.add_to_config(f'[server]\nlisten = "{terminal.address}"\n')
        check, _ = self.follow("serve-it-as-it-is")
        assert "warning" not in check.output + check.errors, check

        settings, load = self.reader.commands("serve-it-as-it-is", 1)
        self.reader.run(settings, fill=self.fill)
        terminal.run(f"touch writes.sql; {{ {load.text}; }} 2>{LOAD_ERRORS}")
        self.reader.done.add(load)
        self.await_writes()

    def add_shards(self) -> None:
        self.follow("add-two-shards")
        config, shards = self.terminal.config, self.page.says(r"set `(shards = .*?)`, and add this at the end")[1]
        config.write_text(re.sub(r"(?m)^shards = .*", shards, config.read_text()))
        self.terminal.add_to_config(self.page.block("add-two-shards", "toml").text.replace("5432", self.fill["5432"]))
        self.page.says("Stop the server with Ctrl-C, and run `shardwright serve` again")
        self.terminal.restart()
        *_, check = self.follow("add-two-shards", 1)
        assert "not created yet" not in check.output and "warning" not in check.output + check.errors, check
        self.await_writes()

    def move_rows_through_a_kill(self) -> None:
        terminal = self.terminal
        [dry_run] = self.follow("move-the-rows")
        self.page.says("Its last line has a digest of the change")
        self.fill["DIGEST"] = dry_run.rows()[-1][-1]
        self.follow("move-the-rows", 1)

        def is_halfway() -> bool:
            same(terminal.ask("rebalance tenants --status")["rebalance"]["state"], "running")
            return bool(terminal.ask("sql --shard second 'SELECT id FROM tenants'")["rows"])

        eventually("some moved rows", is_halfway)
        self.await_writes()
        assert is_halfway() and terminal.server
        self.page.says("end the server's process with `kill -9`, and run `shardwright serve` again")
        terminal.server.kill()
        terminal.await_exit()
        terminal.serve()
        assert is_halfway()
        self.await_writes()

        self.follow("kill-the-server")
        same({table["state"] for table in terminal.ask("table list")["tables"]}, {"active"})
        counts = [shard["rows"] for shard in terminal.ask("table spread tickets")["shards"]]
        assert len(counts) == 3 and min(counts) > sum(counts) / 6, counts

    def move_one_tenant(self) -> None:
        before, _, after = self.follow("move-one-tenant")
        same([before.rows(), after.rows()], [[["second"]], [["third"]]])
        on_third = "psql -At -c 'SELECT count(*) > 0 FROM comments WHERE tenant_id = 7' third"
        same(self.terminal.run(on_third).output, "t\n")
        self.await_writes()

    def compare(self) -> None:
        terminal = self.terminal
        stop, *commands = self.reader.commands("compare")
        stopped = terminal.attempt(stop.text)
        assert stopped.exit_status == 0, (terminal.folder / LOAD_ERRORS).read_text()
        self.reader.done.add(stop)
        results = [self.reader.run(command) for command in commands]
        same([result.errors for result in results], [""] * len(results))
        assert "Every row is on its shard" in results[-1].output, results[-1]
        schema = (terminal.folder / "helpdesk.sql").read_text()
        tables = re.findall(r"CREATE (?:TABLE|VIEW) (\w+) (?:\(|AS)", schema)
        lines = [line for result in results[:-1] for line in result.output.splitlines()]
        same(sorted(lines), sorted(f"{table}: same" for table in [*tables, "plans", "plans"]))

        [duplicate] = self.reader.commands("compare", 1)
        assert terminal.run("shardwright route tenants 2").rows() != [["third"]]
        refused = terminal.attempt(duplicate.text)
        assert refused.exit_status == 1 and duplicate.text.rpartition("# ")[2] in refused.errors, refused
        self.reader.done.add(duplicate)


def splitting(page: Page, reader: Reader, terminal: Terminal) -> None:
    prepared = int(page.says(r"`max_prepared_transactions`\S* of (\d+) or more")[1])
    with postgres(page.says(r"with the superuser `(\w+)`")[1], prepared) as port:
        # No setting of the developer's own may lead the commands or the server to another database.
        terminal.environment = {name: value for name, value in terminal.environment.items() if name[:2] != "PG"}
        terminal.environment["PATH"] += f":{programs()}"
        terminal.run(f'unset "${{!PG@}}"; export PSQLRC=/dev/null; PATH+=:{shlex.quote(str(programs()))}')
        split = Split(page, reader, terminal, port)
        split.serve_one_database()
        split.add_shards()
        split.move_rows_through_a_kill()
        split.move_one_tenant()
        split.compare()
