// Forms in a modal dialog.

import { call, reason } from "./api.js";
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
 * @property {string} [flag] What the daemon's messages call it.
 */

/**
 * @template {string} Name
 * @typedef {object} Form
 * @property {string} title
 * @property {string} [text]
 * @property {string} [verb] Without one, it only shows something.
 * @property {boolean} [destroys]
 * @property {Record<Name, Field>} [fields]
 * @property {import("./vendor/preact.js").ComponentChildren} [content]
 * @property {Promise<string[]>} [effects] It cannot be submitted before they are shown.
 */

/** @typedef {[method: string, route: string, body?: object]} Request */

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
      : kind === "checkbox"
        ? h("input", { ...common, type: kind, defaultChecked: value === "on" })
        : h("input", { ...common, type: kind ?? "text", defaultValue: value });
  const parts = [h("label", { for: id }, label), input];
  return h("div", null, kind === "checkbox" ? parts.reverse() : parts, hint && h("small", { id: `${id}-hint` }, hint));
}

/** @param {string} id */
const element = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

export function closeDialog() {
  element("dialog").querySelector("dialog")?.close();
  element("dialog").replaceChildren();
}

/** Stays on the screen until it is dismissed. @param {string} text */
function notify(text) {
  const place = element("notices").appendChild(document.createElement("div"));
  const dismiss = h("button", { onClick: () => place.remove() }, "Dismiss");
  render(h("div", { class: "card", role: "alert" }, h("p", null, prose(text)), dismiss), place);
}

/** Names fields where a message names their flags. @param {string} message @param {Field[]} fields */
const inOwnWords = (message, fields) =>
  fields.reduce(
    (text, { flag, label }) =>
      flag
        ? text.replace(new RegExp(`(pass )?${flag}(?![\\w-])`, "g"), (_, pass) => `${pass ? "tick " : ""}“${label}”`)
        : text,
    message,
  );

/**
 * It stays open, and says why, until `submit` has succeeded. The window then gets the event `changed`.
 * `submit` gets all values, and then only those that the user has changed.
 * @template {string} Name
 * @param {Form<Name>} form
 * @param {(values: Record<Name, string>, changes: Partial<Record<Name, string>>) => Promise<unknown>} [submit]
 */
export function ask({ title, text, verb, destroys, fields, content, effects }, submit) {
  closeDialog();
  const place = element("dialog").appendChild(document.createElement("div"));
  /** @type {[string, Field][]} */
  const entries = Object.entries(fields ?? {});
  const state = { isBusy: false, refusal: "", would: effects ? /** @type {string[] | null} */ (null) : [] };
  const dialog = () => place.querySelector("dialog");
  /** @param {unknown} error */
  const explain = (error) =>
    inOwnWords(
      reason(error),
      entries.map(([, field]) => field),
    );

  /** @param {SubmitEvent} event */
  async function onSubmit(event) {
    event.preventDefault();
    const data = new FormData(/** @type {HTMLFormElement} */ (event.target));
    const values = Object.fromEntries(entries.map(([name]) => [name, String(data.get(name) ?? "").trim()]));
    const blank = entries.find(([name, it]) => !values[name] && !it.isOptional && it.kind !== "checkbox");
    if (blank) return show({ refusal: `fill in “${blank[1].label}”` });
    const changes = entries
      .filter(([name, it]) => values[name] !== (it.value ?? ""))
      .map(([name]) => [name, values[name]]);
    show({ isBusy: true, refusal: "" });
    try {
      await submit?.(/** @type {Record<Name, string>} */ (values), Object.fromEntries(changes));
      dialog()?.close();
      dispatchEvent(new Event("changed"));
    } catch (error) {
      if (dialog()?.open) show({ isBusy: false, refusal: explain(error) });
      else notify(`${title}: ${explain(error)}`);
    }
  }

  /** @param {Partial<typeof state>} change */
  function show(change) {
    const { isBusy, refusal, would } = Object.assign(state, change);
    const leave = isBusy ? "Hide" : verb ? "Cancel" : "Close";
    const form = h(
      "form",
      { onSubmit },
      h("h2", { id: "dialog-title" }, title),
      text && h("p", null, text),
      effects && !refusal && !would && h("p", { class: "faint" }, "Checking…"),
      Boolean(would?.length) &&
        h(
          "div",
          null,
          "This will:",
          h(
            "ul",
            null,
            would?.map((it) => h("li", null, it)),
          ),
        ),
      content,
      entries.map(field),
      refusal && h("p", { role: "alert" }, prose(refusal)),
      isBusy && h("p", { role: "status", class: "faint" }, "This has begun, and goes on if you hide it."),
      h(
        "div",
        { class: "actions" },
        h("button", { type: "button", onClick: () => dialog()?.close() }, leave),
        verb && h("button", { class: `primary ${destroys ? "bad" : ""}`, disabled: isBusy || !would }, verb),
      ),
    );
    render(h("dialog", { "aria-labelledby": "dialog-title" }, form), place);
  }
  show({});
  dialog()?.showModal();
  effects?.then(
    (would) => show({ would }),
    (error) => show({ refusal: explain(error) }),
  );
}

/**
 * Shows what a dry run says at this moment, and then does it.
 * @template {string} Name
 * @param {Form<Name>} form @param {Request} request
 * @param {(values: Record<Name, string>) => Request} [adjust] Gives the real request, if that depends on the fields.
 */
export function confirm(form, request, adjust = () => request) {
  const [method, route, body] = request;
  const report = call(method, `${route}${route.includes("?") ? "&" : "?"}dry_run=true&explain=true`, body);
  ask({ ...form, effects: report.then((it) => it.would) }, async (values) => call(...adjust(values)));
}
