// The daemon's verdict on its health, the worst problem first.

/** @import { Status } from "./openapi.js" */
import { bytes, moment, sum } from "./format.js";
import { note, prose } from "./parts.js";
import { h } from "./vendor/preact.js";

const TONES = { ok: "good", warning: "warning", critical: "bad" };
const TITLES = { ok: "All is well", warning: "Needs attention", critical: "Needs attention now" };

/** @param {number} number @param {string} noun */
const some = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;

/**
 * @param {Status} status @param {{ reason: string, since: number } | null} outage
 * @param {boolean} showsGoodNews
 */
export function health(status, outage, showsGoodNews) {
  const state = outage ? "critical" : status.health.state;
  const found = outage
    ? [`This is as of ${moment(outage.since)}, because ${outage.reason}`]
    : status.health.problems.map((it) => `${it.subject}: ${it.message}. Next: ${it.next_step}`);
  if (state === "ok" && !showsGoodNews) return null;
  const summary = [
    some(status.pools.length, "pool"),
    some(status.volumes.length, "volume"),
    some(sum(status.exports.map((it) => it.connected.length)), "host connection"),
    `${bytes(sum(status.pools.map(({ stats }) => stats.size_bytes - stats.used_bytes)))} free`,
  ];
  return h(
    "div",
    { class: `health ${TONES[state]}`, role: "status", "aria-label": "Health" },
    h("strong", null, TITLES[state]),
    found.length
      ? h(
          "ul",
          null,
          found.map((text) => h("li", null, prose(text))),
        )
      : h("p", { "aria-live": "off" }, summary.join(" · ")),
    status.warnings.map((text) => note(prose(text))),
  );
}
