// Where each kind of problem is mended.

import { resumeRebalance } from "./actions/rebalance.js";
import { retrySaga } from "./actions/saga.js";
import { resumeShard, runRecovery } from "./actions/shard.js";
import { abortTransaction } from "./actions/transaction.js";
import { addressOf, addressOfItem } from "./address.js";

/**
 * @typedef {object} Kind
 * @property {string} title
 * @property {string} section
 * @property {string} link The text of the link that leads to it.
 * @property {(subject: string) => string} address
 * @property {{label: string, run: (subject: string) => unknown}} [mend] If one action is the usual answer.
 */

/** @type {(section: string, link: string) => Omit<Kind, "title">} */
const item = (section, link) => ({ section, link, address: (subject) => addressOfItem(section, subject) });
/** @type {(section: string, link: string) => Omit<Kind, "title">} */
const detail = (section, link) => ({ section, link, address: (subject) => addressOf(section, subject) });
/** @type {(section: string, link: string, query: (subject: string) => Record<string, string>) => Omit<Kind, "title">} */
const filtered = (section, link, query) => ({
  section,
  link,
  address: (subject) => addressOf(section, "", query(subject)),
});

const [shard, table] = [item("shards", "Open shard"), item("tables", "Open table")];
const subscription = item("events", "Open subscription");
const letters = filtered("events", "Open dead letters", (subscription) => ({ subscription, show: "dead letters" }));
const config = filtered("config", "Open config", () => ({}));
const recover = { label: "Run recovery", run: runRecovery };

/** @type {Record<string, Kind>} */
const KINDS = {
  log_unavailable: { title: "Log unavailable", ...config },
  log_stalled: { title: "Log stalled", ...filtered("transactions", "Open transactions", () => ({})) },
  node_silent: { title: "Node silent", ...item("", "Open node") },
  commits_lost: { title: "Commits lost", ...shard },
  shard_down: { title: "Shard down", ...shard, mend: recover },
  unfinished_decision: {
    title: "Unfinished decision",
    ...filtered("transactions", "Open transactions", (shard) => ({ shard, pending: "true" })),
    mend: recover,
  },
  orphan: { title: "Orphan", ...item("shards", "Open orphan") },
  saga_stuck: { title: "Saga stuck", ...detail("sagas", "Open saga"), mend: { label: "Retry…", run: retrySaga } },
  table_waiting: { title: "Table waiting", ...table },
  subscription_blocked: { title: "Subscription blocked", ...letters },
  unsafe_setting: { title: "Unsafe setting", ...filtered("shards", "Open shards", () => ({})) },
  old_branch: {
    title: "Old prepared branch",
    ...filtered("shards", "Open branches", () => ({ show: "prepared branches" })),
  },
  long_transaction: {
    title: "Long transaction",
    ...detail("transactions", "Open transaction"),
    mend: { label: "Abort…", run: abortTransaction },
  },
  subscription_failing: { title: "Subscription failing", ...subscription },
  subscription_behind: { title: "Subscription behind", ...subscription },
  dead_letters: { title: "Dead letters", ...letters },
  rebalance_failing: { title: "Rebalancing failing", ...table },
  unique_not_built: { title: "Unique index not built", ...table },
  plugin_failed: { title: "Plugin failed", ...item("plugins", "Open plugin") },
  shard_drained: { title: "Shard drained", ...shard, mend: { label: "Resume…", run: resumeShard } },
  subscription_paused: { title: "Subscription paused", ...subscription },
  rebalance_paused: { title: "Rebalancing paused", ...table, mend: { label: "Resume…", run: resumeRebalance } },
  table_pending: { title: "Table change pending", ...table },
  restart_needed: { title: "Restart needed", ...config },
};

/**
 * A tab may outlast an upgrade of the server, and so meet a kind that it does not know.
 * @param {import("./replies.js").Problem} problem
 * @returns {Kind}
 */
export const kindOf = ({ kind }) => KINDS[kind] ?? { title: kind, ...filtered("audit", "Open audit", () => ({})) };
