// What the pages are made of. Text only ever becomes a text node.

/** @import { ComponentChildren as Content } from "./vendor/preact.js" */
/** @import { ByTier, Event, Report, Status } from "./openapi.js" */
import { bytes, moment } from "./format.js";
import { h } from "./vendor/preact.js";

/**
 * What a page gets.
 * @typedef {{ status: Status, events: Event[], analyses: Map<string, Report>, isAdmin: boolean }} View
 */

/** @param {Content} title @param {Content} buttons @param {Content[]} content */
export const card = (title, buttons, ...content) =>
  h("section", { class: "card" }, h("div", { class: "heading" }, h("h2", null, title), buttons), content);

/** @param {string} title @param {Content} [buttons] */
export const heading = (title, buttons) => h("div", { class: "heading" }, h("h1", { tabIndex: -1 }, title), buttons);

/** @param {Content[]} content */
export const note = (...content) => h("p", { class: "faint" }, content);

/** @param {string} text */
export const code = (text) => h("code", null, text);

/** A message of the daemon's, whose commands are in backticks. @param {string} text */
export const prose = (text) => text.split(/`(tierline [^`]*)`/).map((part, place) => (place % 2 ? code(part) : part));

/** @param {Content[]} items */
export const lines = (items) => (items.length ? items.map((item) => h("div", null, item)) : "–");

/**
 * The buttons for an administrator. One that is false is left out.
 * @param {View} view @param {string} subject @param {Record<string, false | (() => void)>} actions
 */
export const buttons = (view, subject, actions) =>
  view.isAdmin &&
  h(
    "div",
    { class: "actions" },
    Object.entries(actions).map(
      ([label, onClick]) =>
        onClick && h("button", { key: label, onClick, "aria-label": `${label} ${subject}`.trim() }, label),
    ),
  );

/**
 * The column with no name has the buttons.
 * @template Row
 * @param {Row[]} rows @param {(row: Row) => string} key @param {Record<string, (row: Row) => Content>} columns @param {Content} empty
 */
export function table(rows, key, columns, empty) {
  if (!rows.length) return note(empty);
  const heads = Object.keys(columns).map((name) =>
    h("th", { scope: "col" }, name || h("span", { class: "unseen" }, "Actions")),
  );
  /** @param {Row} row */
  const cells = (row) =>
    Object.entries(columns).map(([name, cell]) => h("td", { "data-label": name }, h("div", null, cell(row))));
  return h(
    "table",
    { class: "list" },
    h("thead", null, h("tr", null, heads)),
    h(
      "tbody",
      null,
      rows.map((row) => h("tr", { key: key(row), "data-key": key(row) }, cells(row))),
    ),
  );
}

/** @type {Record<string, string[]>} */
const TONES = {
  good: ["online", "connected", "passed", "active", "standby"],
  warning: ["degraded", "rebuilding", "connecting", "warning", "impaired", "unready"],
  bad: ["failed", "unavailable", "locked", "disconnected", "error", "unresponsive", "failing"],
};

/** @param {string} state */
export const badge = (state) =>
  h("span", { class: `badge ${Object.keys(TONES).find((tone) => TONES[tone].includes(state)) ?? ""}` }, state);

/** @param {Content} label @param {number} whole @param {Record<string, number>} parts By their class. */
export const meter = (label, whole, parts) => [
  label,
  h(
    "div",
    { class: "meter", "aria-hidden": true },
    Object.entries(parts).map(([tone, part]) =>
      h("span", { class: tone, style: { width: `${(100 * part) / (whole || 1)}%` } }),
    ),
  ),
];

/** @param {number} used @param {number} size @param {string} [tone] */
export const fill = (used, size, tone = "") => meter(`${bytes(used)} of ${bytes(size)}`, size, { [tone]: used });

/** @param {ByTier} tiers */
export function spread({ flash, performance, capacity }) {
  const parts = { flash, performance, capacity };
  const words = Object.entries(parts).flatMap(([tier, part]) => (part ? [`${bytes(part)} ${tier}`] : []));
  return words.length ? meter(words.join(", "), flash + performance + capacity, parts) : "–";
}

/** @param {Record<string, Content>} values */
export const figures = (values) =>
  h(
    "dl",
    { class: "figures" },
    Object.entries(values).map(([name, value]) => h("div", null, h("dt", null, name), h("dd", null, value))),
  );

/** @param {Event} event */
export const eventKey = (event) => event.time + event.number;

/** @type {Record<string, (event: Event) => Content>} */
export const EVENT_COLUMNS = {
  Time: (event) => h("time", { dateTime: event.time }, moment(event.time)),
  Severity: (event) => badge(event.severity),
  Event: (event) => [prose(event.message), event.by && h("span", { class: "faint" }, ` (by ${event.by})`)],
};
