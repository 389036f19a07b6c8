// Rows are counted before any is moved, so that the dialog can say which would go where.

import { get, getAll, path, post, request } from "../api.js";
import { h } from "../dom.js";
import { count, counted } from "../format.js";
import { keyAsJson } from "../json.js";
import { refreshAll } from "../poll.js";
import { ask, askForDryRun, inform } from "../widgets/dialog.js";
import { field, textInput } from "../widgets/form.js";
import { note } from "../widgets/notes.js";
import { surveyReport } from "../widgets/survey.js";
import { toast } from "../widgets/toast.js";

/** @import { JsonText } from "../json.js" */
/** @import { Rebalance, RebalanceReport, Shard, Survey, Table } from "../replies.js" */

/** The server reads every key first, also when it starts, and gives that up to six hours. */
const SURVEY_TIMEOUT_MS = 6.5 * 3_600_000;
const HIGHEST_RATE = 1_000_000_000;

/** The placement of the tables that the config does not name. */
const OTHERS = "*";

/** The choice of no shard, which no shard's id can equal. */
const UNPIN = "(unpin)";

/**
 * @param {string} route
 * @param {object | JsonText} body
 * @param {AbortSignal} [signal]
 * @returns {Promise<RebalanceReport>}
 */
function surveyed(route, body, signal) {
  const text = typeof body === "string" ? body : JSON.stringify(body);
  return request("POST", route, { body: text, verbatim: ["examples"], timeoutMs: SURVEY_TIMEOUT_MS, signal });
}

/**
 * Gives null if the page is left meanwhile, since its dialog must not open over another.
 * @param {string} route
 * @param {object | JsonText} body
 * @param {AbortSignal} until
 */
async function look(route, body, until) {
  try {
    return await surveyed(route, body, until);
  } catch (error) {
    if (until.aborted) return null;
    throw error;
  }
}

/** @param {string} hint */
function rateField(hint) {
  const input = textInput({ type: "number", min: 0, max: HIGHEST_RATE, step: 1 });
  return {
    element: field("Rows per second", input, hint),
    body: () => ({ rows_per_second: input.value === "" ? undefined : input.valueAsNumber }),
  };
}

const firstRate = () => rateField("The most that it moves. Leave it empty for no limit.");

/** @param {Rebalance} rebalance */
const nameOf = ({ tables }) => `rebalancing of ${tables.join(", ")}`;

/** @param {Rebalance} rebalance */
const started = (rebalance) => `The ${nameOf(rebalance)} ${rebalance.state === "done" ? "is done" : "has started"}.`;

/**
 * @param {string} table
 * @param {AbortSignal} until
 */
export async function rebalanceTable(table, until) {
  const route = path`admin/tables/${table}/rebalance`;
  const report = await look(route, { dry_run: true }, until);
  if (!report) return;
  const { survey } = report;
  if (!survey) {
    const nothingPending = `Table ${table} has no pending placement any more.`;
    toast("info", report.rebalance ? `The ${nameOf(report.rebalance)} is under way already.` : nothingPending);
    return refreshAll();
  }
  if (survey.obstacles.length > 0) return inform(`The table ${table} cannot be rebalanced yet`, surveyReport(survey));
  const rate = firstRate();
  const effect =
    table === OTHERS
      ? "New tables that the config does not name go to the new shard. No rows are moved."
      : [
          h("strong", {}, `${counted(survey.rows_to_move, "row")} would move.`),
          " The tables are served meanwhile, and their requests wait while a batch moves.",
        ];
  ask({
    title: `Rebalance the table ${table}?`,
    effect: [h("p", {}, effect), surveyReport(survey)],
    fields: survey.rows_to_move > 0 && rate.element,
    verb: "Start rebalancing",
    async run(body) {
      const { rebalance } = await surveyed(route, { ...body, ...rate.body(), placement: survey.placement });
      return rebalance ? started(rebalance) : "The new placement is in force.";
    },
  });
}

/** @typedef {{table: string, key: JsonText, to: string | null}} Move With no shard, it unpins the key. */

/** @param {Move} move */
const routeOf = ({ table }) => path`admin/tables/${table}/move`;

/**
 * The key is spliced in as text, so that it keeps its digits.
 * @param {Move} move
 * @param {object} more
 */
function bodyOf({ key, to }, more) {
  const rest = JSON.stringify({ ...more, ...(to === null ? { unpin: true } : { to }) });
  return `{"key":${key},${rest.slice(1)}`;
}

/**
 * @param {Move} move
 * @param {Survey} survey What its dry run has found.
 */
function offerMove(move, survey) {
  const { table, key, to } = move;
  if (survey.obstacles.length > 0) return inform(`This key of ${table} cannot be moved yet`, surveyReport(survey));
  const afterwards =
    to === null
      ? " The strategy decides again where the key goes, in each table below."
      : ` The key will be pinned to ${to} in each table below, so its new rows go there too.`;
  ask({
    title: to === null ? `Unpin this key of ${table}?` : `Move this key of ${table} to ${to}?`,
    subject: key,
    effect: [
      h("p", {}, h("strong", {}, `${counted(survey.rows_to_move, "row")} would move.`), afterwards),
      surveyReport(survey),
    ],
    verb: to === null ? "Unpin key" : "Move key",
    async run(body) {
      const { rebalance } = await surveyed(routeOf(move), bodyOf(move, { ...body, placement: survey.placement }));
      if (rebalance) return started(rebalance);
      return `Nothing has changed, since the key ${to === null ? "is not pinned" : `is pinned to ${to} already`}.`;
    },
  });
}

/**
 * @param {Table} table
 * @param {AbortSignal} until
 */
export async function moveKey({ name, key: columns, key_type: keyType, shards, pins }, until) {
  /** @type {Shard[]} */
  const all = await getAll("shards");
  if (until.aborted) return;
  const group = all.find(({ id }) => id === shards[0])?.group;
  const targets = all.filter((shard) => shard.group === group && !shard.read_only);
  const key = textInput({ required: true, class: "id" });
  const target = h(
    "select",
    { required: true },
    h("option", { value: "" }, "Choose a shard"),
    targets.map(({ id }) => h("option", { value: id }, id)),
    pins && h("option", { value: UNPIN }, "Unpin: where the strategy puts it"),
  );
  const hint = Array.isArray(columns)
    ? `A JSON array with the values of ${columns.join(", ")}, such as ["eu", 42].`
    : `A value of ${columns}, without quotes.`;
  const fields = [
    h("p", {}, "The key's rows move in all the tables that are placed alike. A dry run counts them first."),
    field("Key", key, hint),
    field("To shard", target),
  ];
  const found = await askForDryRun(`Move a key of ${name}`, fields, async (closed) => {
    const move = { table: name, key: keyAsJson(key.value, keyType), to: target.value === UNPIN ? null : target.value };
    return { move, ...(await surveyed(routeOf(move), bodyOf(move, { dry_run: true }), closed)) };
  });
  if (found?.survey && !until.aborted) offerMove(found.move, found.survey);
}

/**
 * @param {string} table
 * @param {JsonText} key
 * @param {AbortSignal} until
 */
export async function unpinKey(table, key, until) {
  const move = { table, key, to: null };
  const survey = (await look(routeOf(move), bodyOf(move, { dry_run: true }), until))?.survey;
  if (survey) offerMove(move, survey);
}

/**
 * @param {string} table
 * @param {AbortSignal} until
 */
export async function checkPlacement(table, until) {
  const route = path`admin/tables/${table}/check`;
  const survey = (await look(route, {}, until))?.survey;
  if (!survey) return;
  const { rows_to_move: misplaced, unplaceable_rows: unplaceable, obstacles } = survey;
  const verdicts = [
    misplaced > 0 &&
      note("warn", `${counted(misplaced, "row")} on the wrong shard`, "A statement by key does not find such a row."),
    unplaceable > 0 &&
      note(
        "warn",
        `${counted(unplaceable, "row")} without a shard`,
        "Such a row stays where it is until the placement takes its key.",
      ),
    misplaced + unplaceable + obstacles.length === 0 && note("good", "Every row is on its shard"),
  ];
  const effect = [verdicts, surveyReport(survey)];
  if (misplaced === 0 || obstacles.length > 0) return inform(`The placement of ${table}`, effect);
  const rate = firstRate();
  ask({
    title: `Move the misplaced rows of ${table}?`,
    effect,
    fields: rate.element,
    verb: "Move rows",
    async run(body) {
      const { rebalance } = await surveyed(route, { ...body, ...rate.body(), move: true });
      return rebalance ? started(rebalance) : "No row is on the wrong shard any more.";
    },
  });
}

/** @param {Rebalance} rebalance */
export function pauseRebalance(rebalance) {
  const { table } = rebalance;
  ask({
    title: `Pause the ${nameOf(rebalance)}?`,
    effect: "No further row moves until you resume it, also after a restart. Its tables are served meanwhile.",
    verb: "Pause rebalancing",
    run: (body) =>
      post(path`admin/tables/${table}/rebalance/pause`, body).then(() => `The ${nameOf(rebalance)} is paused.`),
  });
}

/**
 * For one that is not paused, this only changes the rate.
 * @param {string} table
 */
export async function resumeRebalance(table) {
  /** @type {Rebalance} */
  const rebalance = await get(path`admin/tables/${table}/rebalance`);
  const [isPaused, limit] = [rebalance.state === "paused", rebalance.rows_per_second];
  const rate = rateField(
    limit ? `Leave it empty to keep the limit of ${count(limit)}. 0 lifts it.` : "Leave it empty for no limit, as now.",
  );
  ask({
    title: `${isPaused ? "Resume" : "Change the rate of"} the ${nameOf(rebalance)}?`,
    effect: "It goes on from where it is.",
    fields: rate.element,
    verb: isPaused ? "Resume rebalancing" : "Change rate",
    async run(body) {
      await post(path`admin/tables/${table}/rebalance/resume`, { ...body, ...rate.body() });
      return `The ${nameOf(rebalance)} goes on.`;
    },
  });
}

/** @param {Rebalance} rebalance */
export function cancelRebalance(rebalance) {
  const { table, goal } = rebalance;
  ask({
    title: `Cancel the ${nameOf(rebalance)}?`,
    effect:
      goal === "repair"
        ? "The rows that it has moved stay on their right shards, and the others stay misplaced."
        : "The rows that it has moved go back, at the same rate, and the old placement stays in force. A change that the config asks for is pending again until you revert it.",
    verb: "Cancel rebalancing",
    isDestructive: true,
    run: (body) =>
      post(path`admin/tables/${table}/rebalance/cancel`, body).then(() => `The ${nameOf(rebalance)} is cancelled.`),
  });
}
