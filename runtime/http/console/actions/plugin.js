// Each change is rehearsed by a dry run first, so that the dialog can say what it does to the tables.

import { path, request } from "../api.js";
import { h } from "../dom.js";
import { bytes, shortDigest } from "../format.js";
import { tableBadge } from "../widgets/badge.js";
import { ask } from "../widgets/dialog.js";
import { faultLine, prose } from "../widgets/notes.js";
import { facts } from "../widgets/panel.js";

/** @import { Plugin, PluginTable } from "../replies.js" */

const DRY_RUN = { dry_run: "true" };

/** @param {PluginTable[]} tables */
function effectOn(tables) {
  if (tables.length === 0) return h("p", {}, "No table uses it.");
  const lines = tables.map(({ name, state, error }) =>
    h("li", {}, h("code", {}, name), " will be ", tableBadge(state), faultLine(error)),
  );
  return [h("p", {}, "Its tables afterwards:"), h("ul", {}, lines)];
}

/** @param {Plugin} plugin */
export function dryRunReport({ kinds, size_bytes: size, digest, capabilities = [], tables }) {
  const asked = capabilities.map(({ name, gets }) => h("li", {}, h("code", {}, name), ": ", prose(gets)));
  return [
    facts({
      Kinds: kinds.join(", "),
      Size: size !== null && bytes(size),
      Digest: digest && h("code", {}, shortDigest(digest)),
    }),
    asked.length > 0 && [h("p", {}, "It asks for:"), h("ul", {}, asked)],
    effectOn(tables),
  ];
}

/**
 * @param {string} name
 * @param {Blob} code
 * @returns {Promise<Plugin>}
 */
export const rehearseUpload = (name, code) =>
  request("PUT", path`admin/plugins/${name}`, { body: code, query: DRY_RUN });

/**
 * @param {Plugin} rehearsed
 * @param {Blob} code
 * @param {boolean} replaces
 * @param {() => void} then
 */
export function uploadPlugin(rehearsed, code, replaces, then) {
  const { name } = rehearsed;
  ask({
    title: replaces ? `Replace the plugin ${name}?` : `Add the plugin ${name}?`,
    effect: [
      h(
        "p",
        {},
        "It becomes active at once.",
        replaces && " Tables and unfinished sagas keep the version that they use.",
      ),
      dryRunReport(rehearsed),
    ],
    verb: replaces ? "Replace plugin" : "Add plugin",
    isDestructive: replaces,
    async run(query) {
      await request("PUT", path`admin/plugins/${name}`, { body: code, query });
      then();
      return `Plugin ${name} is active.`;
    },
  });
}

/** @param {string} name */
export async function deletePlugin(name) {
  const route = path`admin/plugins/${name}`;
  const { tables } = await request("DELETE", route, { query: DRY_RUN });
  ask({
    title: `Delete the plugin ${name}?`,
    effect: [
      h(
        "p",
        {},
        "Its file is removed. Tables and unfinished sagas keep the version that they use. New sagas cannot use it, and events for it wait.",
      ),
      effectOn(tables),
    ],
    verb: "Delete plugin",
    isDestructive: true,
    run: (query) => request("DELETE", route, { query }).then(() => `Plugin ${name} is deleted.`),
  });
}
