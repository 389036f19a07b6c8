import { deletePlugin, dryRunReport, rehearseUpload, uploadPlugin } from "../actions/plugin.js";
import { addressOfItem } from "../address.js";
import { asApiError, getAll } from "../api.js";
import { h } from "../dom.js";
import { bytes, counted, shortDigest } from "../format.js";
import { isAdmin } from "../status.js";
import { badge } from "../widgets/badge.js";
import { NEEDS_ADMIN, adminButton, button, buttonRow } from "../widgets/button.js";
import { field, form, submitButton, textInput } from "../widgets/form.js";
import { live } from "../widgets/live.js";
import { empty, explain, faultLine, loading, note } from "../widgets/notes.js";
import { pageHeader, panel } from "../widgets/panel.js";
import { table } from "../widgets/table.js";
import { muted, nothing, secondLine } from "../widgets/values.js";

/** @import { Plugin } from "../replies.js" */

/** @param {Plugin} plugin */
function users({ tables, sagas = [], subscriptions = [] }) {
  const unfinished = sagas.reduce((sum, version) => sum + version.unfinished, 0);
  /** @type {(section: string, name: string) => HTMLElement} */
  const link = (section, name) => h("a", { class: "chip", href: addressOfItem(section, name) }, name);
  const links = [
    ...tables.map(({ name }) => link("tables", name)),
    ...subscriptions.map((name) => link("events", name)),
  ];
  if (links.length + unfinished === 0) return nothing();
  return [
    links.length > 0 && h("span", { class: "chips" }, links),
    secondLine(unfinished > 0 && counted(unfinished, "unfinished saga")),
  ];
}

/** @param {Plugin} plugin */
function standing({ state, error, loading: isLoading }) {
  const remark = isLoading ? "compiling its file" : error && "on its last good version";
  return [badge(state), secondLine(state === "active" && remark)];
}

/** @param {Plugin[]} plugins */
function pluginTable(plugins) {
  /** @param {Plugin} plugin */
  const hasFile = ({ built_in: isBuiltIn, state, error }) =>
    !isBuiltIn && (Boolean(error) || !["retained", "missing"].includes(state));
  const ownFirst = plugins.toSorted((a, b) => Number(a.built_in) - Number(b.built_in));
  return table(ownFirst, ({ name }) => name, [
    {
      title: "Plugin",
      style: "wide",
      cell: (plugin) => [h("strong", {}, plugin.name), plugin.built_in && muted(" built in"), faultLine(plugin.error)],
    },
    { title: "State", cell: standing },
    { title: "Kinds", cell: ({ kinds }) => kinds.join(", ") || nothing() },
    { title: "Digest", cell: ({ digest }) => (digest ? h("code", { title: digest }, shortDigest(digest)) : nothing()) },
    { title: "Size", style: "number", cell: ({ size_bytes: size }) => (size === null ? nothing() : bytes(size)) },
    { title: "Used by", cell: users },
    {
      title: "Actions",
      style: "actions",
      cell: (plugin) => hasFile(plugin) && adminButton("Delete…", () => deletePlugin(plugin.name), { style: "danger" }),
    },
  ]);
}

/** @param {(name: string) => boolean} exists */
function uploadForm(exists) {
  const name = textInput({
    required: true,
    pattern: "[\\w\\-][\\w.\\-]{0,63}",
    title: "1 to 64 letters, digits, _, - or ., and no dot first",
    "data-search": true,
  });
  const file = h("input", { type: "file", accept: ".wasm", required: true, onchange: suggestName });
  const report = h("div", { role: "status" });
  let suggested = "";

  function suggestName() {
    if (name.value !== suggested) return;
    name.value = suggested = file.files?.[0]?.name.replace(/\.wasm$/, "") ?? "";
  }

  /** @param {(plugin: Plugin, code: Blob) => void} then */
  async function rehearse(then) {
    const code = file.files?.[0];
    if (!fields.reportValidity() || !code) return;
    report.replaceChildren(loading("Compiling…"));
    try {
      const plugin = await rehearseUpload(name.value, code);
      report.replaceChildren();
      then(plugin, code);
    } catch (error) {
      report.replaceChildren(note("bad", "It was not accepted, and nothing has changed", explain(asApiError(error))));
    }
  }

  function reset() {
    fields.reset();
    suggested = "";
  }

  const dryRun = () =>
    rehearse((plugin) =>
      report.replaceChildren(
        note("good", `The plugin ${plugin.name} is valid. Nothing has changed.`, dryRunReport(plugin)),
      ),
    );
  const upload = () => rehearse((plugin, code) => uploadPlugin(plugin, code, exists(plugin.name), reset));
  const fields = form(
    "filters",
    upload,
    field("File", file),
    field("Name", name),
    buttonRow(button("Dry run", dryRun), submitButton("Upload…")),
  );
  return [fields, report];
}

/** @param {AbortSignal} until */
export function pluginsPage(until) {
  /** @type {Plugin[]} */
  let known = [];
  const { element } = live(until, {
    load: async (signal) => (known = await getAll("plugins", { signal })),
    render: pluginTable,
  });
  const exists = (/** @type {string} */ name) =>
    known.some((plugin) => plugin.name === name && plugin.state !== "missing");
  return [
    pageHeader("Plugins", "The WebAssembly components that route keys, run steps and handle events."),
    panel({ title: "Upload" }, isAdmin() ? uploadForm(exists) : empty("You cannot upload.", NEEDS_ADMIN)),
    panel({ title: "Installed" }, element),
  ];
}
