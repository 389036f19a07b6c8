"""Follows each page as a new user would. A guide does what the prose asks for, and checks what it states."""

import json
import re
import shutil
import unittest
from collections.abc import Callable
from http.server import BaseHTTPRequestHandler
from typing import Any

from not_run import EXEMPTIONS, reason_not_to_run
from pages import ROOT, Page, pages
from reader import Reader, open_bank, same, same_reply
from splitting import splitting
from terminal import Terminal, eventually, service

Guide = Callable[[Page, Reader, Terminal], None]
FOLLOWED: set[str] = set()


def following(name: str, guide: Guide) -> Callable[[unittest.TestCase], None]:
    FOLLOWED.add(name)
    return lambda _: follow(Page(name), guide)


def follow(page: Page, guide: Guide) -> None:
    with Terminal() as terminal:
        reader = Reader(page, terminal)
        guide(page, reader, terminal)
        for command in page.commands():
            if command in reader.done:
                continue
            assert reason_not_to_run(page, command), (
                f"{page.name}:{command.line} is neither run in test_guides.py nor listed in not_run.py: {command.text}"
            )
            # Its subcommand and flags can be checked all the same.
            if command.text.startswith("shardwright "):
                terminal.run(command.text.partition(" #")[0] + " --help")


def stand_in(terminal: Terminal, built_in: str, path: str) -> None:
    """Puts a built-in component where the page would have built one."""
    shutil.copy(ROOT / f"plugins/prebuilt/{built_in}.wasm", terminal.folder / path)


def readme(page: Page, reader: Reader, terminal: Terminal) -> None:
    reader.follow("your-first-transaction")
    *_, transfer = reader.follow("your-first-transaction", 1)
    page.says("The two accounts are on different shards.*sending the request again changes nothing more")
    same(len(transfer.json()["shards"]), 2)
    request = list(reader.commands("your-first-transaction", 1))[-1]
    same(reader.run(request).json(), transfer.json())
    same(terminal.balances(), [70, 130])
    total, _ = reader.follow("your-first-transaction", 2)
    assert ["2", "200"] in total.rows(), total
    same(sorted((terminal.folder / "accounts.csv").read_text().splitlines()[1:]), ["1,Ada,70", "2,Bo,130"])

    stand_in(terminal, "modulo", "plugins/blocks.wasm")
    reader.follow("your-own-strategy")

    publish = page.says(r"Add `(\{.*?)` to the transaction above, with a new key")[1]
    terminal.run(request.text.replace("Key: ", "Key: new-").replace("]}'", f", {publish}]}}'"))
    eventually("the event", lambda: "transfer.made" in terminal.run("shardwright events list").output)


def bulk(page: Page, reader: Reader, terminal: Terminal) -> None:
    open_bank(terminal)
    terminal.add_to_config('[tables.invoices]\nkey = "id"\nstrategy = "hash"\n')
    terminal.restart()
    (terminal.folder / "invoices.sql").write_text("CREATE TABLE invoices (id BIGINT PRIMARY KEY, total BIGINT);")
    terminal.run("shardwright schema apply invoices.sql")
    (terminal.folder / "invoices.csv").write_text("id,total\n1,5\n2,20\n")
    (terminal.folder / "big.csv").write_text("id,total\n3,10\n4,40\n")
    large = reader.follow("import-and-export")[-1].output.splitlines()
    same([json.loads(line) for line in large], [{"id": 2, "total": 20}, {"id": 4, "total": 40}])
    same(sorted((terminal.folder / "invoices.csv").read_text().splitlines()[1:]), ["1,5", "2,20", "3,10", "4,40"])

    (terminal.folder / "accounts.csv").write_text('id,owner,balance\n4,Cy,"1,234"\n5,Di,0\n')
    reader.follow_to_reply("over-http")
    same(terminal.balances(), [100, 100, 1234, 0])


def cli(page: Page, reader: Reader, terminal: Terminal) -> None:
    *_, account, route = reader.follow("init")
    assert ["2", "Bo", "100"] in account.rows(), account
    same(terminal.ask(f"sql --shard {route.output.strip()} 'SELECT id FROM accounts'")["rows"], [[2]])
    terminal.run(page.says(r"`(source <\(shardwright completions bash\))`")[1] + " && complete -p shardwright")


def clients(page: Page, reader: Reader, terminal: Terminal) -> None:
    open_bank(terminal)
    shutil.copytree(page.path.parent, terminal.folder, dirs_exist_ok=True)
    reader.follow("clients-that-retry")
    same(terminal.balances(), [10, 190])


def documents(page: Page, reader: Reader, terminal: Terminal) -> None:
    open_bank(terminal)
    page.says("Add a container to `shardwright.toml`, and restart")
    terminal.add_to_config(page.block("document-transactions", "toml").text)
    terminal.restart()
    reader.follow_to_reply("document-transactions")


def events(page: Page, reader: Reader, terminal: Terminal) -> None:
    received: list[Any] = []

    def receive(request: BaseHTTPRequestHandler, body: bytes) -> None:
        received.append(json.loads(body))
        request.send_response(204)
        request.end_headers()

    open_bank(terminal)
    with service(receive) as receiver:
        subscription, count = re.subn(r"127\.0\.0\.1:\d+", receiver, page.block("your-first-event", "toml").text)
        same(count, 1)
        terminal.add_to_config(subscription)
        terminal.run(page.says("Add a subscription to the config.*? and run `(.*?)`")[1])
        _, _, subscriptions = reader.follow("your-first-event")
        assert "billing" in subscriptions.output, subscriptions
        _, listing, _ = reader.commands("your-first-event")
        eventually("the delivery", lambda: "billing: done" in reader.run(listing).output)
    shown = json.loads(page.block("the-format", "json").text)
    same(sorted(received[0]), sorted(shown))
    same_reply(received[0] | {name: shown[name] for name in ("source", "traceparent")}, json.dumps(shown))

    reader.follow_to_reply("events-from-outside")
    page.says("A duplicate's reply has no `correlation_id`")
    same(reader.follow("events-from-outside")[0].json(), {"id": "pay-77", "source": "/outside", "duplicate": True})


def http(page: Page, reader: Reader, terminal: Terminal) -> None:
    open_bank(terminal)
    reader.follow_to_reply("post-v1transactions")
    transaction = reader.follow("post-v1transactions")[0].json()["id"]
    token = '-H "Authorization: Bearer $(cat data/admin-token)"'
    record = terminal.run(f"curl http://{terminal.address}/v1/transactions/{transaction} {token}")
    same_reply(record.json(), page.block("get-v1transactionsid", "json").text)

    query, rows = page.block("post-v1query", "text").text.split("→")
    same_reply(terminal.post("/v1/query", query), rows)

    terminal.add_to_config(Page("docs/sagas.md").block("types-in-the-config", "toml").text)
    terminal.run("shardwright reload")
    reader.follow_to_reply("post-v1sagas")
    same(terminal.balances(), [40, 160])

    stand_in(terminal, "modulo", "blocks.wasm")
    [upload] = reader.follow("put-and-delete-adminpluginsname")
    same(upload.json()["state"], page.says("or `(\\w+)` after a dry run")[1])
    assert not (terminal.folder / "plugins/blocks.wasm").exists()

    [transfer] = reader.commands("post-v1transactions")
    overdraft = terminal.run(transfer.text.replace("Key: ", "Key: new-").replace("[30,", "[500,"), 409)
    same_reply(overdraft.json(), page.block("error-replies", "json").text)


def interactive(page: Page, reader: Reader, terminal: Terminal) -> None:
    open_bank(terminal)
    page.says("The payment to account 99 fails")
    reader.follow_to_reply("interactive-transactions", statuses={4: 409})
    same(terminal.balances(), [70, 130])


def first_strategy(page: Page, reader: Reader, terminal: Terminal) -> None:
    reader.follow("your-first-strategy")
    page.says("The table `orders` now waits for its strategy")
    same({table["name"]: table["state"] for table in terminal.ask("table list")["tables"]}["orders"], "waiting")

    def is_active() -> object:
        return re.search(r"blocks +strategy +active", terminal.run("shardwright plugin list").output)

    for command in reader.commands("your-first-strategy", 1):
        reader.run(command)
        if "plugin new" in command.text:
            stand_in(terminal, "modulo", "blocks/blocks.wasm")
        if "until it is active" in command.text:
            eventually("the plugin", is_active)
    same(terminal.ask("sql 'SELECT id FROM orders ORDER BY id'")["rows"], [[7], [1007], [2007]])


def plugins(page: Page, reader: Reader, terminal: Terminal) -> None:
    first_strategy(page, reader, terminal)
    page.says("Stop the server above, and leave its folder")
    terminal.stop()
    terminal.run("cd ..")
    for command in reader.commands("your-first-operation"):
        result = reader.run(command)
        if "plugin new" in command.text:
            stand_in(terminal, "sql", "plugins/reserve.wasm")
        if "what it is granted" in command.text:
            assert "stock" in result.output, result
    reader.follow("your-first-operation", 1)
    reader.follow("your-first-handler")
    page.says(r"Its README has the table, the \[subscription\]")
    assert "[[subscriptions]]" in (terminal.folder / "restock/README.md").read_text()


def rebalancing(page: Page, reader: Reader, terminal: Terminal) -> None:
    terminal.run("shardwright init bank && cd bank")
    shard = '[[shards]]\nid = "{0}"\nurl = "sqlite://{0}.db"\n'.format
    accounts = '[tables.accounts]\nkey = "id"\nstrategy = "hash"\n'
    customers = '[tables.customers]\nkey = "{}"\nstrategy = "modulo"\n'.format
    server = f'[server]\nlisten = "{terminal.address}"\n'
    terminal.config.write_text(server + shard("eu") + shard("us") + accounts + customers("id"))
    with (terminal.folder / "schema.sql").open("a") as schema:
        schema.write("CREATE TABLE customers (id BIGINT NOT NULL, region BIGINT NOT NULL);")
    (terminal.folder / "rows.csv").write_text("id,owner,balance\n" + "".join(f"{n},A,1\n" for n in range(1, 1001)))
    terminal.serve()
    terminal.run("shardwright schema apply schema.sql && shardwright import accounts rows.csv")
    terminal.run("shardwright sql 'INSERT INTO customers VALUES (1, 7), (2, 8), (3, 9)'")

    # The steps under "Adding a shard".
    terminal.add_to_config(shard("ap"))
    terminal.restart()
    terminal.run("shardwright schema apply schema.sql")
    dry_run, moved = reader.follow("rebalancing")
    assert "Nothing was changed" in dry_run.output, dry_run
    # Only a slow machine gets lines of progress.
    report = re.sub(r"(?m)^accounts: \w+, at \d+ of about.*$", "", moved.output)
    same(report.split(), page.block("rebalancing", "text").text.split())
    same(terminal.balances(), [1] * 1000)

    terminal.config.write_text(terminal.config.read_text().replace(customers("id"), customers("region")))
    terminal.run(page.says("Edit the table's section, and run `(.*?)`")[1])
    reader.follow("changing-params-or-a-strategy")
    same({table["name"]: table.get("key") for table in terminal.ask("table list")["tables"]}["customers"], "region")
    same(terminal.ask("sql 'SELECT * FROM customers ORDER BY id'")["rows"], [[1, 7], [2, 8], [3, 9]])


def sagas(page: Page, reader: Reader, terminal: Terminal) -> None:
    open_bank(terminal)
    stated = page.says(
        r"has status (\d+) and the state `(\w+)`. With account 2 for 99, and a new key, it has (\d+) and `(\w+)`"
    )
    reply, listing, _ = reader.follow("your-first-saga", statuses={0: int(stated[1])})
    same(reply.json()["state"], stated[2])
    assert reply.json()["id"] in listing.output, listing
    same(terminal.balances(), [100, 100])
    mended = next(reader.commands("your-first-saga")).text.replace("99", "2").replace("Key: ", "Key: new-")
    same(terminal.run(mended, int(stated[3])).json()["state"], stated[4])

    terminal.add_to_config(page.block("types-in-the-config", "toml").text)
    terminal.run(page.says("Add this to `shardwright.toml`, and run `(.*?)`")[1])
    reader.follow("types-in-the-config")
    same(terminal.balances(), [40, 160])

    works, fails = ([{"sql": f"UPDATE accounts SET owner = 'A' WHERE id = {n}", "expect_rows": 1}] for n in (1, 99))
    steps = [
        {"name": "charge", "operation": "sql", "input": {"commit": works, "rollback": fails}},
        {"name": "ship", "operation": "sql", "input": {"commit": fails}},
    ]
    saga = terminal.post("/v1/sagas", json.dumps({"type": "order", "steps": steps}), 202)["id"]
    for command in reader.commands("stuck-sagas"):
        eventually("a stuck saga", lambda: terminal.ask(f"saga show {saga}")["state"] == "stuck")
        result = reader.run(command, fill={"ID": saga})
        assert saga in result.output, result
    eventually("the saga's end", lambda: terminal.ask(f"saga show {saga}")["state"] == "compensated")


def storage(page: Page, reader: Reader, terminal: Terminal) -> None:
    open_bank(terminal)
    terminal.stop()
    terminal.config.write_text(terminal.config.read_text().replace("sqlite://us.db", "sqlite://empty.db"))
    terminal.serve()
    probe = "shardwright sql --shard us 'SELECT 1'"
    code = page.says(r"the shard stays down with `(\w+)`")[1]
    assert code in terminal.attempt(probe).errors
    terminal.stop()
    reader.follow("adopting-a-database")
    terminal.run(probe)


def nothing_to_run(page: Page, reader: Reader, terminal: Terminal) -> None:
    pass


class Guides(unittest.TestCase):
    test_readme = following("README.md", readme)
    test_bulk = following("docs/bulk.md", bulk)
    test_cli = following("docs/cli.md", cli)
    test_clients = following("examples/clients/README.md", clients)
    test_documents = following("docs/documents.md", documents)
    test_events = following("docs/events.md", events)
    test_http = following("docs/http.md", http)
    test_interactive = following("docs/interactive.md", interactive)
    test_plugins = following("docs/plugins.md", plugins)
    test_rebalancing = following("docs/rebalancing.md", rebalancing)
    test_sagas = following("docs/sagas.md", sagas)
    test_splitting = following("docs/splitting.md", splitting)
    test_storage = following("docs/storage.md", storage)

    def test_the_other_pages_have_only_commands_that_are_listed_with_a_reason(self) -> None:
        for page in pages("docs/**/*.md"):
            if page.name not in FOLLOWED:
                with self.subTest(page.name):
                    follow(page, nothing_to_run)

    def test_no_two_examples_share_an_idempotency_key(self) -> None:
        # A reader may follow several pages on one server, which would refuse the second request.
        text = "\n".join(block.text for page in pages("README.md", "docs/**/*.md") for block in page.blocks)
        keys = re.findall(r'"Idempotency-Key: (.*?)"', text)
        self.assertTrue(keys)
        self.assertCountEqual(keys, set(keys))

    def test_each_listed_command_is_still_in_its_page(self) -> None:
        for exemption in EXEMPTIONS:
            page = Page(exemption.page)
            self.assertTrue(any(exemption.covers(page, command) for command in page.commands()), exemption)
