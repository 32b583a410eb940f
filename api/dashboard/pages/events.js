// The event log.

/** @import { View } from "../parts.js" */
import { list } from "../list.js";
import { card, EVENT_COLUMNS, eventKey, heading, note } from "../parts.js";

/** @param {string} name @param {View["events"]} rows */
const events = (name, rows) =>
  list(
    {
      name,
      rows,
      key: eventKey,
      text: (it) => `${it.name} ${it.message} ${it.by ?? ""}`,
      orders: { time: (it) => it.number, kind: (it) => it.name },
    },
    EVENT_COLUMNS,
    "Nothing has happened.",
  );

/** @param {View} view */
export const eventLog = ({ events: all }) => [
  heading("Events"),
  card(
    "Warnings and errors",
    null,
    events(
      "warnings",
      all.filter((event) => event.severity !== "info"),
    ),
  ),
  card(
    "All",
    all[0]?.number > 1 && note(`The daemon keeps only these last ${all.length}. Its log has the earlier ones.`),
    events("events", all),
  ),
];
