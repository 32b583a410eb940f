// Turns the daemon's counters into rates, and keeps those since the page was opened.

/** @import { Status, VolumeStats } from "./openapi.js" */
import { sum } from "./format.js";

const SAMPLES_MAX = 450;

/**
 * Counts are per second, and latencies in seconds.
 * @typedef {object} Sample
 * @property {number} time In seconds since 1970.
 * @property {Record<"dram" | "ssd" | "hdd" | "origin" | "unwritten", number>} sources
 * @property {number} reads With those of space that was never written.
 * @property {number} writes
 * @property {number} bytes
 * @property {number | null} hitPercent
 * @property {number | null} readLatency
 * @property {number | null} writeLatency
 * @property {number} dirtyBytes
 * @property {Map<string, number>} operations By the volume's UUID.
 */

/** @type {Sample[]} */
export const samples = [];
/** @type {{ clock: number, volumes: Map<string, VolumeStats> } | null} */
let last = null;

/** @param {VolumeStats} stats */
const reads = (stats) => sum(stats.read_latency.buckets);

/** @param {Status} status */
export function record(status) {
  const [before, clock] = [last, performance.now() / 1000];
  // A refresh right after a change would give too short a time for a rate.
  if (before && clock - before.clock < 1) return;
  last = { clock, volumes: new Map(status.volumes.map((volume) => [volume.uuid, volume.stats])) };
  if (!before) return;

  /** Counters start again when a pool is opened. @type {(counter: (stats: VolumeStats) => number) => number[]} */
  const rates = (counter) =>
    status.volumes.map(
      ({ uuid, stats }) =>
        Math.max(0, counter(stats) - counter(before.volumes.get(uuid) ?? stats)) / (clock - before.clock),
    );
  /** @type {(counter: (stats: VolumeStats) => number) => number} */
  const rate = (counter) => sum(rates(counter));
  /** @type {(part: number, whole: number) => number | null} */
  const ratio = (part, whole) => (whole > 0 ? part / whole : null);

  const sources = {
    dram: rate((it) => it.reads_from_memory),
    ssd: rate((it) => it.reads_from_ssd + it.reads_from_node_cache),
    hdd: rate((it) => it.reads_from_disk),
    origin: rate((it) => it.reads_from_origin),
    unwritten: rate((it) => it.reads_unwritten),
  };
  const operations = rates((it) => reads(it) + it.write_ops);
  samples.push({
    time: Date.now() / 1000,
    sources,
    reads: rate(reads),
    writes: rate((it) => it.write_ops),
    bytes: rate((it) => it.read_bytes + it.write_bytes),
    hitPercent: ratio(100 * (sources.dram + sources.ssd), sum(Object.values(sources)) - sources.unwritten),
    readLatency: ratio(rate((it) => it.read_latency.sum_nanos) / 1e9, rate(reads)),
    writeLatency: ratio(
      rate((it) => it.write_latency.sum_nanos) / 1e9,
      rate((it) => it.write_ops),
    ),
    dirtyBytes: sum(status.pools.map((pool) => pool.stats.ssd_write_cached_bytes)),
    operations: new Map(status.volumes.map(({ uuid }, place) => [uuid, operations[place]])),
  });
  if (samples.length > SAMPLES_MAX) samples.shift();
}
