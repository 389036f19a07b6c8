import { h } from "../dom.js";
import { field, form, submitButton, textInput } from "../widgets/form.js";
import { note } from "../widgets/notes.js";

/**
 * @param {(token: string) => Promise<void>} signIn
 * @param {string} [message] Why the user is here.
 * @param {string} [typed]
 */
export function signInPage(signIn, message, typed = "") {
  const input = textInput({ type: "password", required: true });
  input.value = typed;
  const hint = [
    "The admin token is in the data folder's file ",
    h("code", {}, "admin-token"),
    ". It is kept until this tab closes.",
  ];
  return h(
    "main",
    { class: "sign-in" },
    form(
      "stack panel",
      () => signIn(input.value.trim()),
      h("h1", { class: "brand" }, h("img", { src: "console/logo.svg", alt: "" }), "Shardwright"),
      message && h("div", { role: "alert" }, note("bad", "You are not signed in", message)),
      field("Token", input, hint),
      submitButton("Sign in"),
    ),
  );
}
