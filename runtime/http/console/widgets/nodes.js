import { get } from "../api.js";
import { h } from "../dom.js";
import { count } from "../format.js";
import { currentStatus, watchStatus } from "../status.js";
import { badge } from "./badge.js";
import { live } from "./live.js";
import { faultLine } from "./notes.js";
import { panel } from "./panel.js";
import { table } from "./table.js";
import { ago, nothing, secondLine } from "./values.js";

/** @import { ServerNode } from "../replies.js" */

/** @param {number | null} number */
const work = (number) => (number === null ? nothing() : count(number));

/** @param {ServerNode} node */
const identity = ({ id, is_leader: isLeader, is_self: isSelf, error }) => [
  h("strong", {}, `Node ${id}`),
  isLeader && [" ", badge("leader", "info")],
  isSelf && [" ", badge("this node")],
  faultLine(error),
];

/** @param {ServerNode} node */
function addresses({ listen, peer_address: peer }) {
  const id = (/** @type {string} */ address) => h("span", { class: "id" }, address);
  return listen ? [id(listen), secondLine(peer && ["peers: ", id(peer)])] : nothing();
}

/** @param {ServerNode[]} nodes */
function nodeTable(nodes) {
  return table(nodes, ({ id }) => String(id), [
    { title: "Node", style: "wide", cell: identity },
    { title: "State", cell: ({ state }) => badge(state) },
    { title: "Address", style: "wide", cell: addresses },
    { title: "Version", cell: ({ version }) => version ?? nothing() },
    { title: "Started", style: "number", cell: ({ started_at: start }) => (start ? ago(start) : nothing()) },
    { title: "Transactions", style: "number", cell: (node) => work(node.active_transactions) },
    { title: "Sagas", style: "number", cell: (node) => work(node.unfinished_sagas) },
  ]);
}

/**
 * It is hidden for a lone server. The status tells which this is, since a node without its log gives no list.
 * @param {AbortSignal} until
 */
export function nodesPanel(until) {
  const isLone = () => currentStatus().node === undefined;
  const list = live(until, {
    load: async (signal) => (isLone() ? [] : (await get("admin/nodes", { signal })).nodes),
    render: (nodes) => nodes.length > 0 && nodeTable(nodes),
  });
  const summary = "The servers that share this log, with their active transactions and unfinished sagas.";
  const element = panel({ title: "Nodes", summary }, list.element);
  watchStatus(() => (element.hidden = isLone()), until);
  return element;
}
