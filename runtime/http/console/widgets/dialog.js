import { asApiError } from "../api.js";
import { h, nodes } from "../dom.js";
import { refreshAll } from "../poll.js";
import { button, buttonRow } from "./button.js";
import { field, form, submitButton, textInput } from "./form.js";
import { explain, note } from "./notes.js";
import { toast } from "./toast.js";

/** @import { Child } from "../dom.js" */

const LONGEST_REASON = 1000;

/**
 * @param {string} title
 * @param {(close: () => void) => Child} build
 */
function open(title, build) {
  const opener = document.activeElement;
  function onclose() {
    dialog.remove();
    if (!opener?.isConnected) document.querySelector("main")?.focus({ preventScroll: true });
  }
  // The Enter that opened it may still be held down, and must not confirm it too.
  const onkeydown = (/** @type {KeyboardEvent} */ event) =>
    event.repeat && event.key === "Enter" && event.preventDefault();
  const dialog = h("dialog", { "aria-label": title, onclose, onkeydown }, h("h2", {}, title));
  dialog.append(...nodes(build(() => dialog.close())));
  document.body.append(dialog);
  dialog.showModal();
  // Its first field has taken the focus, and may have scrolled what must be read first out of sight.
  dialog.scrollTop = 0;
  return dialog;
}

/**
 * @param {string} title
 * @param {Child} content
 */
export function inform(title, content) {
  open(title, (close) => h("div", { class: "stack" }, content, buttonRow(button("Close", close))));
}

/**
 * Asks for what a dry run needs, and makes it. After a failure the dialog stays open, with what was typed.
 * @template T
 * @param {string} title
 * @param {Child} fields
 * @param {(closed: AbortSignal) => Promise<T>} run
 * @returns {Promise<T | null>} Null if the dialog is closed before the dry run has succeeded.
 */
export function askForDryRun(title, fields, run) {
  const [closed, outcome] = [new AbortController(), h("div", { role: "alert" })];
  /** @type {T | null} */
  let result = null;

  async function submit() {
    outcome.replaceChildren();
    try {
      result = await run(closed.signal);
      dialog.close();
    } catch (error) {
      outcome.replaceChildren(note("bad", "The dry run did not succeed", explain(asApiError(error))));
    }
  }

  const dialog = open(title, (close) =>
    form("stack", submit, fields, outcome, buttonRow(button("Go back", close), submitButton("Dry run"))),
  );
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => {
      closed.abort();
      resolve(result);
    });
  });
}

/** @param {unknown} error */
function actionFailure(error) {
  const fault = asApiError(error);
  if (fault.code !== "unreachable") return { title: "That did not succeed", body: explain(fault) };
  const body = `${fault.message} The action may or may not have been carried out: the audit list will tell.`;
  return { title: "The outcome is unknown", body };
}

/**
 * @typedef {object} Question
 * @property {string} title
 * @property {string} [subject] The id of what is acted on.
 * @property {Child} effect What will happen.
 * @property {Child} [fields]
 * @property {boolean} [needsReason]
 * @property {string} verb
 * @property {boolean} [isDestructive]
 * @property {(body: {reason?: string}) => Promise<Child>} run It returns what to tell the user.
 */

/**
 * Asks before an action. After a failure the dialog stays open, with what was typed.
 * @param {Question} question
 */
export function ask({ title, subject, effect, fields, needsReason, verb, isDestructive, run }) {
  const input = textInput({
    maxlength: LONGEST_REASON,
    required: needsReason,
    pattern: needsReason && ".*\\S.*",
    spellcheck: "true",
  });
  const outcome = h("div", { role: "alert" });

  async function submit() {
    outcome.replaceChildren();
    try {
      toast("good", await run({ reason: input.value.trim() || undefined }));
      dialog.close();
    } catch (error) {
      const { title, body } = actionFailure(error);
      if (dialog.open) outcome.replaceChildren(note("bad", title, body));
      else toast("bad", [title, ". ", body]);
    }
    refreshAll();
  }

  const dialog = open(title, (close) =>
    form(
      "stack",
      submit,
      subject && h("p", { class: "id subject" }, subject),
      h("div", { class: "effect" }, effect),
      fields,
      field(needsReason ? "Reason (required)" : "Reason", input, "It is kept in the audit list."),
      outcome,
      buttonRow(button("Go back", close), submitButton(verb, isDestructive ? "destructive" : "primary")),
    ),
  );
}
