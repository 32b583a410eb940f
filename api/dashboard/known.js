// What the pages say where the daemon cannot tell all: of a pool that is not open, or while it starts or stops.

/** @import { Status } from "./openapi.js" */
import { note } from "./parts.js";

/** @param {Status} status */
const closedPools = (status) => status.pools.filter((it) => it.state === "unavailable").map((it) => it.name);

/** Gives the pools that are not open what they were last known to have. @param {Status} status @param {Status} last */
export function withLastKnown(status, last) {
  const closed = closedPools(status);
  /** @type {<Item extends { pool: string }>(items: Item[] | undefined) => Item[]} */
  const kept = (items) => items?.filter((it) => closed.includes(it.pool)) ?? [];
  const exports = last.exports.filter((it) => closed.includes(it.volumes[0]?.volume.split("/")[0]));
  return {
    ...status,
    volumes: [...status.volumes, ...kept(last.volumes)],
    snapshots: [...status.snapshots, ...kept(last.snapshots)],
    exports: [...status.exports, ...exports.map((it) => ({ ...it, connected: [] }))],
  };
}

/** For a row of a pool. @param {Status} status @param {string | undefined} pool */
export const ifStale = (status, pool) =>
  closedPools(status).includes(pool ?? "") && note("as last known: its pool is not open");

/** What a list that is empty says. @param {Status} status @param {string} otherwise */
export function orUnknown(status, otherwise) {
  const closed = closedPools(status);
  if (!status.ready) return "The daemon is opening or closing its pools.";
  if (closed.length)
    return `This is not known while ${closed.join(" and ")} ${closed.length > 1 ? "are" : "is"} not open.`;
  const standsBy = status.failover?.some(({ role }) => role !== "active" && role !== "failed");
  return standsBy ? "This node stands by. The other node of its pair has the pools." : otherwise;
}
