import { checkPlacement, moveKey, rebalanceTable, unpinKey } from "../actions/rebalance.js";
import { asApiError, get, getAll, path, request } from "../api.js";
import { h } from "../dom.js";
import { clock, count, counted, shortDigest } from "../format.js";
import { keyAsJson } from "../json.js";
import { serverNow } from "../status.js";
import { badge, tableBadge } from "../widgets/badge.js";
import { adminButton, button, buttonRow } from "../widgets/button.js";
import { field, form, setOptions, submitButton, textInput } from "../widgets/form.js";
import { live } from "../widgets/live.js";
import { empty, explain, faultLine, note } from "../widgets/notes.js";
import { facts, pageHeader, panel } from "../widgets/panel.js";
import { rebalanceOf } from "../widgets/rebalance.js";
import { spreadMeters } from "../widgets/spread.js";
import { folded, jsonBlock, muted, secondLine, shardLinks } from "../widgets/values.js";

/** @import { Child } from "../dom.js" */
/** @import { JsonText } from "../json.js" */
/** @import { Pin, Placement, Rebalance, RowCount, Table } from "../replies.js" */

/** The server counts for up to 20 s. */
const COUNT_TIMEOUT_MS = 30_000;

/** A table can have thousands of pinned keys, and its card is drawn again at each refresh. */
const SHOWN_PINS = 100;

/** @param {string | string[]} columns */
const listed = (columns) => [columns].flat().join(", ");

/** @param {Table} table */
const isAtRest = ({ state }) => state === "active" || state === "pending";

/**
 * @param {Placement} placement
 * @param {(key: JsonText) => Child} [action]
 */
function pinnedKeys({ key: columns, pins }, action) {
  const all = Object.entries(pins?.keys ?? {});
  if (all.length === 0) return null;
  /** @param {[string, Pin]} pin Its name is the JSON of each column's value, joined by commas. */
  function line([name, { shard, is_left_over: isLeftOver }]) {
    const key = Array.isArray(columns) ? `[${name}]` : name;
    const place = [h("code", {}, key), " on ", shardLinks([shard]), isLeftOver && badge("left_over", "warn")];
    return h("li", { "data-key": name }, place, action?.(key));
  }
  // The keys that a cancel has left over come first, since they call for an operator.
  const shown = all.sort(([, a], [, b]) => Number(b.is_left_over ?? 0) - Number(a.is_left_over ?? 0));
  return folded("Pinned keys", [
    h("ul", { class: "pins" }, shown.slice(0, SHOWN_PINS).map(line)),
    all.length > SHOWN_PINS && secondLine(`These are ${SHOWN_PINS} of ${count(all.length)}.`),
  ]);
}

/** @param {Table} table */
function uniqueIndexes({ unique = [] }) {
  return unique.map(({ columns, state, error }) =>
    h(
      "div",
      { role: "group", "aria-label": `Unique ${listed(columns)}`, "data-key": `unique ${listed(columns)}` },
      secondLine(["Unique across shards: ", h("code", {}, listed(columns)), " ", badge(state)]),
      faultLine(error),
    ),
  );
}

/**
 * @param {Placement & Pick<Table, "key_type">} placement
 * @param {(key: JsonText) => Child} [pinAction]
 */
function placementFacts(placement, pinAction) {
  const { kind, key, key_type: keyType, strategy, digest, params, shards } = placement;
  return [
    facts({
      Kind: kind,
      Key: key && [h("code", {}, listed(key)), keyType && muted(` ${listed(keyType)}`)],
      Strategy: strategy && [strategy, digest && muted(` ${shortDigest(digest)}`)],
      Shards: shardLinks(shards),
    }),
    params && params !== "{}" && folded("Params", jsonBlock(params)),
    pinnedKeys(placement, pinAction),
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
    const table = sharded.find(({ name }) => name === select.value);
    const [name, json] = [table?.container ?? select.value, keyAsJson(key.value, table?.key_type)];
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
  function actions(table) {
    const { name, kind, state, container, pending } = table;
    const canMove = kind === "sharded" && isAtRest(table);
    const refusal =
      pending !== null && "error" in pending && "The new placement cannot be used. Mend the config first.";
    return buttonRow(
      button("Count rows", () => countRows(name)),
      canMove && adminButton("Check placement", () => checkPlacement(name, until)),
      canMove && !container && adminButton("Move a key…", () => moveKey(table, until)),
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
    /** @param {JsonText} key */
    const unpin = (key) => isAtRest(table) && adminButton("Unpin…", () => unpinKey(name, key, until));
    return h(
      "article",
      { class: "card", "aria-label": name, "data-key": name, "data-row": true, tabindex: -1 },
      h("div", { class: "card-head" }, h("h3", {}, name), tableBadge(state), muted(traits), actions(table)),
      h(
        "div",
        { class: "halves" },
        h("div", {}, placementFacts(table, unpin), uniqueIndexes(table)),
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
