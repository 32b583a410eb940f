// What needs an administrator, the worst first.

/** @import { Status } from "./openapi.js" */
import { bytes, moment, sum } from "./format.js";
import { prose } from "./parts.js";
import { h } from "./vendor/preact.js";

/** @typedef {{ isBad: boolean, text: string }} Concern */

/** @param {Status} status @returns {Concern[]} */
function concerns(status) {
  /** @type {(isBad: boolean, ...texts: string[]) => Concern[]} */
  const as = (isBad, ...texts) => texts.map((text) => ({ isBad, text }));
  const ofPools = status.pools.flatMap((pool) => {
    const failed = pool.groups.flatMap((group) => group.devices).filter((device) => device.state === "failed");
    const isBad = ["failed", "unavailable"].includes(pool.state) || pool.losses.length > 0;
    const isFull = 100 * pool.stats.used_bytes >= pool.space_warning_percent * pool.stats.size_bytes;
    if (pool.state === "online" && !isBad && !isFull && !pool.freeing_error && !pool.jobs.some((job) => job.error))
      return [];
    const notes = [
      ...pool.notes,
      ...pool.jobs.flatMap((job) => (job.error ? [`its ${job.kind} is held up: ${job.error}`] : [])),
    ];
    const unsaid = failed
      .filter(({ name }) => !notes.some((note) => note.includes(name)))
      .map(({ name }) => `${name} has failed`);
    return as(isBad, [`The pool ${pool.name} is ${pool.state}`, ...unsaid, ...notes].join("; "));
  });
  const lost = status.remote_caches.filter((cache) => cache.state === "disconnected");
  const silent = status.cached_elsewhere.filter((cache) => cache.state === "connecting");
  return [
    ...ofPools,
    ...as(true, ...lost.map((it) => `${it.pool}/${it.volume} has lost its origin${it.error ? `: ${it.error}` : ""}`)),
    ...as(false, ...silent.map((it) => `Writes to ${it.pool}/${it.volume} may wait for its cache on ${it.peer}`)),
    ...as(
      false,
      ...(status.node_cache?.state === "online" ? [] : (status.node_cache?.notes ?? [])).map(
        (it) => `The node cache: ${it}`,
      ),
    ),
    ...as(false, ...(status.ready ? [] : ["The pools are being opened"]), ...status.warnings),
  ].sort((one, other) => Number(other.isBad) - Number(one.isBad));
}

/** @param {number} number @param {string} noun */
const some = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;

/**
 * @param {Status} status @param {{ reason: string, since: number } | null} outage
 * @param {boolean} showsGoodNews
 */
export function health(status, outage, showsGoodNews) {
  const found = outage
    ? [{ isBad: true, text: `This is as of ${moment(outage.since)}, because ${outage.reason}` }]
    : concerns(status);
  const tone = found.length ? (found[0].isBad ? "bad" : "warning") : "good";
  if (tone === "good" && !showsGoodNews) return null;
  const summary = [
    some(status.pools.length, "pool"),
    some(status.volumes.length, "volume"),
    some(sum(status.exports.map((it) => it.connected.length)), "host connection"),
    `${bytes(sum(status.pools.map(({ stats }) => stats.size_bytes - stats.used_bytes)))} free`,
  ];
  return h(
    "div",
    { class: `health ${tone}`, role: "status", "aria-label": "Health" },
    h("strong", null, { good: "All is well", warning: "Needs attention", bad: "Needs attention now" }[tone]),
    found.length
      ? h(
          "ul",
          null,
          found.map(({ text }) => h("li", null, prose(text))),
        )
      : h("p", { "aria-live": "off" }, summary.join(" · ")),
  );
}
