import { checkPlacement, rebalanceTable } from "../actions/rebalance.js";
import { asApiError, get, getAll, path, request } from "../api.js";
import { h } from "../dom.js";
import { clock, counted, shortDigest } from "../format.js";
import { shapeOf } from "../json.js";
import { serverNow } from "../status.js";
import { tableBadge } from "../widgets/badge.js";
import { adminButton, button, buttonRow } from "../widgets/button.js";
import { field, form, setOptions, submitButton, textInput } from "../widgets/form.js";
import { live } from "../widgets/live.js";
import { empty, explain, faultLine, note } from "../widgets/notes.js";
import { facts, pageHeader, panel } from "../widgets/panel.js";
import { rebalanceOf } from "../widgets/rebalance.js";
import { spreadMeters } from "../widgets/spread.js";
import { folded, jsonBlock, muted, secondLine, shardLinks } from "../widgets/values.js";

/** @import { Child } from "../dom.js" */
/** @import { Placement, Rebalance, RowCount, Table } from "../replies.js" */

/** The server counts for up to 20 s. */
const COUNT_TIMEOUT_MS = 30_000;

/** @param {string | string[]} columns */
const listed = (columns) => [columns].flat().join(", ");

/**
 * @param {Placement} placement
 * @param {Table["key_type"]} [keyType]
 */
function placementFacts({ kind, key, strategy, digest, params, shards }, keyType) {
  return [
    facts({
      Kind: kind,
      Key: key && [h("code", {}, listed(key)), keyType && muted(` ${listed(keyType)}`)],
      Strategy: strategy && [strategy, digest && muted(` ${shortDigest(digest)}`)],
      Shards: shardLinks(shards),
    }),
    params && params !== "{}" && folded("Params", jsonBlock(params)),
  ];
}

/**
 * @param {Table} table
 * @param {Rebalance} [rebalance]
 */
function pendingChange({ pending }, rebalance) {
  if (!pending) return null;
  if ("error" in pending) {
    return note("warn", "The config asks for a placement that cannot be used", explain(pending.error));
  }
  if (rebalance?.goal === "rebalance" && rebalance.state !== "done") {
    return note("info", "The new placement", placementFacts(pending));
  }
  const advice = h(
    "p",
    {},
    "The table keeps working as it is until you rebalance it. Reverting the config clears the change.",
  );
  return note("warn", "The config asks for another placement", [placementFacts(pending), advice]);
}

/**
 * @param {Table} table
 * @param {{shards: RowCount[], at: string}} spread
 */
function spreadBars({ kind }, { shards, at }) {
  const known = shards.flatMap(({ rows }) => rows ?? []);
  const [total, isWhole] = [known.reduce((sum, rows) => sum + rows, 0), known.length === shards.length];
  const sum = kind !== "replicated" && isWhole ? `${counted(total, "row")}, counted` : "Counted";
  return [
    spreadMeters(shards, { hasShares: kind === "sharded" && isWhole }),
    secondLine(`${sum} at ${clock(at)} UTC.`),
  ];
}

/**
 * What is typed goes out as it is, since a number that passed through JavaScript could name another row.
 * @param {string} typed
 * @param {Table | undefined} table
 */
function keyAsJson(typed, table) {
  const isJson = table?.key_type !== "text" && ["scalar", "array"].includes(shapeOf(typed) ?? "");
  return isJson ? typed : JSON.stringify(typed);
}

function keyFinder() {
  const [select, answer] = [h("select", { required: true }), h("div", { role: "status" })];
  const key = textInput({
    required: true,
    "data-search": true,
    class: "id",
    placeholder: '42, or ["eu", 42] for several columns',
  });
  /** @type {Table[]} */
  let sharded = [];

  async function find() {
    const [table, json] = [
      select.value,
      keyAsJson(
        key.value,
        sharded.find(({ name }) => name === select.value),
      ),
    ];
    const name = sharded.find(({ name }) => name === table)?.container ?? table;
    try {
      const reply = await request("POST", "admin/route", { body: `{"table":${JSON.stringify(name)},"key":${json}}` });
      const guess =
        reply.guessed_key_type &&
        ` No shard has shown the table yet, so the key's type is a guess: ${listed(reply.guessed_key_type)}.`;
      answer.replaceChildren(
        note("good", `It goes to ${reply.shard}`, ["The key ", h("code", {}, json), ` of ${name}.`, guess]),
      );
    } catch (error) {
      answer.replaceChildren(note("bad", "No shard was found", explain(asApiError(error))));
    }
  }

  return {
    element: panel(
      { title: "Where does this key go?" },
      form("filters finder", find, field("Table", select), field("Key", key), submitButton("Find shard")),
      answer,
    ),
    /** @param {Table[]} tables */
    offer(tables) {
      sharded = tables.filter(({ kind }) => kind === "sharded");
      setOptions(
        select,
        sharded.map(({ name }) => name),
      );
    },
  };
}

/** @param {AbortSignal} until */
export function tablesPage(until) {
  const finder = keyFinder();
  /** @type {Map<string, (table: Table) => Child>} */
  const spreads = new Map();

  /** @param {string} name */
  async function countRows(name) {
    try {
      const { shards } = await get(path`admin/tables/${name}/spread`, { signal: until, timeoutMs: COUNT_TIMEOUT_MS });
      const at = new Date(serverNow()).toISOString();
      spreads.set(name, (table) => spreadBars(table, { shards, at }));
    } catch (error) {
      spreads.set(name, () => faultLine(asApiError(error)));
    }
    placements.redraw();
  }

  /** @param {Table} table */
  function actions({ name, kind, state, pending }) {
    const isAtRest = state === "active" || state === "pending";
    const refusal =
      pending !== null && "error" in pending && "The new placement cannot be used. Mend the config first.";
    return buttonRow(
      button("Count rows", () => countRows(name)),
      kind === "sharded" && isAtRest && adminButton("Check placement", () => checkPlacement(name, until)),
      state === "pending" &&
        adminButton("Rebalance…", () => rebalanceTable(name, until), { style: "primary", refusal }),
    );
  }

  /**
   * @param {Table} table
   * @param {Rebalance[]} rebalances
   */
  function card(table, rebalances) {
    const { name, state, container, temporal, error } = table;
    const rebalance = rebalances.find(({ tables }) => tables.includes(name));
    const traits = [container && `container ${container}`, temporal && "temporal"].filter(Boolean).join(" · ");
    return h(
      "article",
      { class: "card", "aria-label": name, "data-key": name, "data-row": true, tabindex: -1 },
      h("div", { class: "card-head" }, h("h3", {}, name), tableBadge(state), muted(traits), actions(table)),
      h(
        "div",
        { class: "halves" },
        h("div", {}, placementFacts(table, table.key_type)),
        h("div", {}, spreads.get(name)?.(table)),
      ),
      error &&
        note("bad", "Its strategy cannot be used", [
          explain(error),
          " ",
          h("a", { href: "#/plugins" }, "Open plugins"),
        ]),
      rebalance && rebalanceOf(rebalance, name),
      pendingChange(table, rebalance),
    );
  }

  const placements = live(until, {
    async load(signal) {
      const [tables, rebalances] = await Promise.all([
        getAll("tables", { signal, verbatim: ["params"] }),
        getAll("rebalances", { signal }),
      ]);
      finder.offer(tables);
      return { tables, rebalances };
    },
    render: ({ tables, rebalances }) =>
      tables.length > 0
        ? tables.map((table) => card(table, rebalances))
        : empty("No tables yet.", "Name them in the config, and apply a schema."),
  });
  return [
    pageHeader("Tables", "Where each table's rows live."),
    finder.element,
    panel(
      {
        title: "Placements",
        summary: "Counts and checks read the whole table on each shard, so they happen only when you ask.",
      },
      placements.element,
    ),
  ];
}
