import { asApiError } from "../api.js";
import { h, nodes } from "../dom.js";
import { counted, duration } from "../format.js";
import { shapeOf } from "../json.js";
import { MOST_ROWS, asksOnlyForPlan, fetchPlan, fetchRows } from "../query.js";
import { token } from "../session.js";
import { isAdmin } from "../status.js";
import { badge } from "../widgets/badge.js";
import { NEEDS_ADMIN, button, buttonRow } from "../widgets/button.js";
import { field, form, setOptions, submitButton, textInput } from "../widgets/form.js";
import { selectFrom } from "../widgets/listing.js";
import { empty, explain, loading, note, prose } from "../widgets/notes.js";
import { pageHeader, panel } from "../widgets/panel.js";
import { table } from "../widgets/table.js";
import { muted, nothing, shardLinks } from "../widgets/values.js";

/** @import { Child } from "../dom.js" */
/** @import { JsonText } from "../json.js" */
/** @import { PlanStep, Rows } from "../query.js" */

/** It outlasts a visit to another page, but is not stored, since a statement may hold row data. */
let draft = { owner: token(), sql: "", params: "", shard: "" };

/** @param {JsonText} value */
function valueCell(value) {
  if (value === "null") return h("td", { class: "null" }, "NULL");
  if (value.startsWith('"')) return h("td", {}, h("div", {}, JSON.parse(value)));
  return h("td", { class: /^-?\d/.test(value) && "number" }, h("div", {}, value));
}

/**
 * @param {Rows} result
 * @param {number} tookMs
 */
function resultPanel({ columns, rows, isWhole }, tookMs) {
  const isNumeric = (/** @type {number} */ at) => rows.some((row) => /^-?\d/.test(row[at]));
  const titles = columns.map((name, at) => h("th", { scope: "col", class: isNumeric(at) && "number" }, name));
  const grid = h(
    "table",
    { class: "result" },
    h("thead", {}, h("tr", {}, titles)),
    h(
      "tbody",
      {},
      rows.map((row) => h("tr", {}, row.map(valueCell))),
    ),
  );
  return panel(
    {
      title: "Result",
      tools: h("span", { class: "muted", role: "status" }, `${counted(rows.length, "row")} in ${duration(tookMs)}`),
    },
    !isWhole &&
      note("info", "There are more rows", "The query was stopped here. Narrow it, or use the export command."),
    rows.length > 0
      ? h("div", { class: "scroller tall", tabindex: 0, role: "group", "aria-label": "Rows" }, grid)
      : empty("No rows."),
  );
}

/** @param {PlanStep[]} steps */
function planPanel(steps) {
  return panel(
    { title: "Plan" },
    table(steps, ({ step, shard }) => `${step} ${shard}`, [
      { title: "Step", cell: ({ step }) => badge(step, step === "skip" ? undefined : "info") },
      { title: "Shard", cell: ({ shard }) => shardLinks(shard ? [shard] : []) },
      { title: "Why", cell: ({ why }) => (why ? prose(why) : nothing()) },
      { title: "SQL", style: "wide", cell: ({ sql }) => (sql ? h("span", { class: "id" }, sql) : nothing()) },
    ]),
  );
}

/** @param {AbortSignal} until */
function editor(until) {
  if (draft.owner !== token()) draft = { owner: token(), sql: "", params: "", shard: "" };
  const sql = h(
    "textarea",
    {
      rows: 4,
      required: true,
      spellcheck: "false",
      "data-search": true,
      placeholder: "SELECT * FROM accounts WHERE id = $1",
    },
    draft.sql,
  );
  const params = textInput({ class: "id", placeholder: "[42]", value: draft.params });
  const shard = selectFrom("shards", "id", until);
  setOptions(shard, [""], { chosen: draft.shard });
  const [plan, result] = [h("div"), h("div")];
  let running = new AbortController();
  until.addEventListener("abort", () => {
    running.abort();
    draft = { ...draft, sql: sql.value, params: params.value, shard: shard.value };
  });

  /** @param {Child} content */
  const showResult = (content) => result.replaceChildren(...nodes(content));
  /** @type {(title: string, body: Child) => void} */
  const showFailure = (title, body) => showResult(h("div", { role: "alert" }, note("bad", title, body)));

  function stop() {
    running.abort();
    showResult(note("info", "The query was stopped"));
    sql.focus();
  }

  /** @param {boolean} wantsRows */
  async function run(wantsRows) {
    if (!fields.reportValidity()) return;
    running.abort();
    running = new AbortController();
    const [{ signal }, query] = [running, { sql: sql.value, params: params.value.trim() || "[]", shard: shard.value }];
    plan.replaceChildren();
    if (shapeOf(query.params) !== "array") {
      return showFailure("The params are not a JSON array", 'Write them as [42, "text"].');
    }
    showResult(h("div", { class: "panel summary-bar" }, loading("Running…"), button("Stop", stop)));
    try {
      plan.replaceChildren(planPanel(await fetchPlan(query, signal)));
      const start = performance.now();
      showResult(
        wantsRows && !asksOnlyForPlan(query) && resultPanel(await fetchRows(query, signal), performance.now() - start),
      );
    } catch (error) {
      if (!signal.aborted) showFailure("The query failed", explain(asApiError(error)));
    }
  }

  const fields = form(
    "panel stack editor",
    () => run(true),
    field("Statement", sql),
    h(
      "div",
      { class: "filters" },
      field("Params", params),
      field("Shard", shard),
      buttonRow(
        muted("Ctrl + Enter"),
        button("Plan only", () => run(false)),
        submitButton("Run"),
      ),
    ),
  );
  fields.addEventListener("keydown", (event) => {
    if (event.key !== "Enter" || !(event.ctrlKey || event.metaKey)) return;
    event.preventDefault();
    fields.requestSubmit();
  });
  return [fields, result, plan];
}

/** @param {AbortSignal} until */
export function sqlPage(until) {
  const refused = () => h("div", { class: "panel" }, empty("A viewer sees no row data.", NEEDS_ADMIN));
  return [
    pageHeader("SQL", `One statement that only reads, with its plan and its first ${MOST_ROWS} rows.`),
    isAdmin() ? editor(until) : refused(),
  ];
}
