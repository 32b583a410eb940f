// A table that may be long: it has a search, an order and pages.

/** @import { ComponentChildren as Content } from "./vendor/preact.js" */
import { note, table } from "./parts.js";
import { h } from "./vendor/preact.js";

const ROWS_PER_PAGE = 50;
/** A list that is shorter needs no help. */
const ROWS_FOR_TOOLS = 8;

/** @typedef {{ query: string, order: string, page: number, wanted: string }} State */

/** By the lists' names. They outlast a visit to another page. @type {Map<string, State>} */
const states = new Map();

/** @param {string} name */
function stateOf(name) {
  const state = states.get(name) ?? { query: "", order: "", page: 0, wanted: "" };
  states.set(name, state);
  return state;
}

/** Has a list turn to a row once it has it. @param {string} name @param {string} key */
export function reveal(name, key) {
  Object.assign(stateOf(name), { query: "", wanted: key });
}

const collator = new Intl.Collator(undefined, { numeric: true });

/** @param {string} key */
function highlight(key) {
  const row = document.querySelector(`tr[data-key="${CSS.escape(key)}"]`);
  row?.scrollIntoView({ block: "nearest" });
  row?.animate({ background: ["color-mix(in srgb, var(--accent) 25%, transparent)", "transparent"] }, 3000);
}

/**
 * @template Row
 * @param {object} list
 * @param {string} list.name What its rows are, such as "volumes".
 * @param {Row[]} list.rows
 * @param {(row: Row) => string} list.key
 * @param {(row: Row) => string} list.text What a search looks in.
 * @param {Record<string, (row: Row) => string | number>} list.orders The first is the default. Large numbers come first.
 * @param {Record<string, (row: Row) => Content>} columns
 * @param {Content} empty
 */
export function list({ name, rows, key, text, orders }, columns, empty) {
  const state = stateOf(name);
  /** @param {Partial<State>} change */
  const update = (change) => dispatchEvent(new CustomEvent("redraw", { detail: Object.assign(state, change) }));
  const words = state.query.toLowerCase().split(/\s+/).filter(Boolean);
  const rank = orders[state.order] ?? Object.values(orders)[0];
  const found = rows
    .filter((row) => words.every((word) => text(row).toLowerCase().includes(word)))
    .map((row) => ({ row, rank: rank(row) }))
    .sort(({ rank: a }, { rank: b }) => (typeof a === "number" ? Number(b) - a : collator.compare(a, String(b))))
    .map(({ row }) => row);

  const place = state.wanted ? found.findIndex((row) => key(row) === state.wanted) : -1;
  if (place >= 0) {
    setTimeout(highlight, 0, state.wanted);
    Object.assign(state, { page: Math.floor(place / ROWS_PER_PAGE), wanted: "" });
  }
  const pages = Math.ceil(found.length / ROWS_PER_PAGE);
  const page = Math.max(0, Math.min(state.page, pages - 1));
  const shown = found.slice(page * ROWS_PER_PAGE, (page + 1) * ROWS_PER_PAGE);

  /** @param {Event} event */
  const typed = (event) => /** @type {HTMLInputElement} */ (event.target).value;
  /** @param {string} label @param {number} to */
  const turn = (label, to) =>
    h(
      "button",
      { disabled: to < 0 || to >= pages, onClick: () => update({ page: to }), "aria-label": `${label} ${name}` },
      label,
    );
  const tools = h(
    "div",
    { class: "tools" },
    h("input", {
      type: "search",
      "aria-label": `Search ${name}`,
      placeholder: "Search",
      value: state.query,
      onInput: (/** @type {Event} */ event) => update({ query: typed(event), page: 0 }),
    }),
    h(
      "select",
      {
        "aria-label": `Order of ${name}`,
        onChange: (/** @type {Event} */ event) => update({ order: typed(event), page: 0 }),
      },
      Object.keys(orders).map((it) => h("option", { value: it, selected: it === state.order }, `By ${it}`)),
    ),
    pages > 1 &&
      h(
        "div",
        { class: "actions" },
        note(`${page * ROWS_PER_PAGE + 1}–${page * ROWS_PER_PAGE + shown.length} of ${found.length}`),
        turn("Previous", page - 1),
        turn("Next", page + 1),
      ),
  );
  return [
    (rows.length >= ROWS_FOR_TOOLS || state.query) && tools,
    table(shown, key, columns, rows.length ? "Nothing matches." : empty),
  ];
}
