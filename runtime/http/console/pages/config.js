import { post } from "../api.js";
import { h, nodes } from "../dom.js";
import { age } from "../format.js";
import { watchStatus } from "../status.js";
import { badge } from "../widgets/badge.js";
import { adminButton } from "../widgets/button.js";
import { ask } from "../widgets/dialog.js";
import { region } from "../widgets/live.js";
import { note, prose } from "../widgets/notes.js";
import { facts, padded, pageHeader, panel } from "../widgets/panel.js";
import { chips, instant, msSince } from "../widgets/values.js";

/** @param {{applied: string[], needs_restart: string[]}} reply */
function reloadReport({ applied, needs_restart: waiting }) {
  if (applied.length + waiting.length === 0) {
    return note("good", "Nothing differs", "The config is the one in use. Token and TLS files were read again.");
  }
  return [
    applied.length > 0 && note("good", "Applied", chips(applied)),
    waiting.length > 0 && note("warn", "Not applied until a restart", chips(waiting)),
  ];
}

/** @param {HTMLElement} output */
function reload(output) {
  ask({
    title: "Reload the config?",
    effect: [
      h(
        "p",
        {},
        "The server reads its config file again, and applies what it can without a restart. A config with any fault changes nothing.",
      ),
      h("p", {}, "A token that has changed or gone stops working at once, and that may be yours."),
    ],
    verb: "Reload",
    async run(body) {
      output.replaceChildren();
      output.replaceChildren(...nodes(reloadReport(await post("admin/reload", body))));
      return "The config is reloaded.";
    },
  });
}

/** @param {AbortSignal} until */
export function configPage(until) {
  const [server, report] = [region(), h("div", { class: "stack", role: "status" })];
  watchStatus(({ version, node, ready, problems, log_id: logId, started_at: start }) => {
    const restart = problems.find(({ kind }) => kind === "restart_needed");
    const about = {
      State: ready ? badge("ready") : badge("not ready", "warn"),
      Node: node,
      Version: version,
      "Log id": h("span", { class: "id" }, logId),
      Started: instant(start),
      "Up for": age(msSince(start)),
    };
    server.show([padded(facts(about)), restart && note("info", "A restart is needed", prose(restart.summary))]);
  }, until);
  return [
    pageHeader(
      "Config",
      "Edit the config file on the server, and then reload it.",
      adminButton("Reload config…", () => reload(report), { style: "primary" }),
    ),
    report,
    panel({ title: "Server" }, server.element),
  ];
}
