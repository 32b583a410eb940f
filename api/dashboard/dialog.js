// A form in a modal dialog.

import { reason } from "./api.js";
import { prose } from "./parts.js";
import { h, render } from "./vendor/preact.js";

/**
 * @typedef {object} Field
 * @property {string} label
 * @property {string} [hint]
 * @property {string} [value]
 * @property {string[]} [choices]
 * @property {"list" | "checkbox" | "password"} [kind] A checkbox gives "on" or nothing.
 * @property {boolean} [isOptional]
 */

/** @param {[string, Field]} entry */
function field([name, { label, hint, value, choices, kind, isOptional }]) {
  const [id, required] = [`field-${name}`, !isOptional && kind !== "checkbox"];
  const common = {
    id,
    name,
    required,
    "aria-describedby": hint && `${id}-hint`,
    autocomplete: "off",
    autocapitalize: "off",
    spellcheck: false,
  };
  const input = choices
    ? h(
        "select",
        common,
        choices.map((choice) => h("option", { defaultSelected: choice === value }, choice)),
      )
    : kind === "list"
      ? h("textarea", { ...common, rows: 3, defaultValue: value })
      : h("input", { ...common, type: kind ?? "text", defaultValue: value });
  const parts = [h("label", { for: id }, label), input];
  return h("div", null, kind === "checkbox" ? parts.reverse() : parts, hint && h("small", { id: `${id}-hint` }, hint));
}

/**
 * It stays open, and says why, until `submit` has succeeded. The window then gets the event `changed`.
 * @template {string} Name
 * @param {{ title: string, text?: string, verb: string, destroys?: boolean, fields?: Record<Name, Field> }} form
 * @param {(values: Record<Name, string>) => Promise<unknown>} submit
 */
export function ask({ title, text, verb, destroys, fields }, submit) {
  const place = /** @type {HTMLElement} */ (document.getElementById("dialog"));
  /** @param {SubmitEvent} event */
  async function onSubmit(event) {
    event.preventDefault();
    const form = /** @type {HTMLFormElement} */ (event.target);
    const values = Object.keys(fields ?? {}).map((name) => [name, String(new FormData(form).get(name) ?? "").trim()]);
    show(true, "");
    try {
      await submit(Object.fromEntries(values));
      form.closest("dialog")?.close();
      dispatchEvent(new Event("changed"));
    } catch (error) {
      // It may have been closed meanwhile, and the refusal must not be missed.
      show(false, reason(error));
    }
  }
  /** @param {boolean} isBusy @param {string} refusal */
  function show(isBusy, refusal) {
    const cancel = h("button", { type: "button", onClick: () => place.querySelector("dialog")?.close() }, "Cancel");
    const form = h(
      "form",
      { onSubmit },
      h("h2", { id: "dialog-title" }, title),
      text && h("p", null, text),
      Object.entries(fields ?? {}).map(field),
      refusal && h("p", { role: "alert" }, prose(refusal)),
      h(
        "div",
        { class: "actions" },
        cancel,
        h("button", { class: `primary ${destroys ? "bad" : ""}`, disabled: isBusy }, verb),
      ),
    );
    render(h("dialog", { key: title, "aria-labelledby": "dialog-title" }, form), place);
    place.querySelector("dialog")?.showModal();
  }
  render(null, place);
  show(false, "");
}
