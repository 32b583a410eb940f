// The event log.

/** @import { View } from "../parts.js" */
import { card, eventTable, heading } from "../parts.js";

/** @param {View} view */
export const events = ({ events }) => [
  heading("Events"),
  card("Warnings and errors", null, eventTable(events.filter((event) => event.severity !== "info").slice(-100))),
  card("The latest", null, eventTable(events.slice(-300))),
];
