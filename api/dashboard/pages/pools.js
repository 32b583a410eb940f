// Each pool, with its tiers and devices.

/** @import { GroupStatus, NodeCacheDevice, PoolStatus } from "../openapi.js" */
/** @import { View } from "../parts.js" */
import { call } from "../api.js";
import { ask } from "../dialog.js";
import { bytes, moment, percent } from "../format.js";
import * as forms from "../forms/pools.js";
import { jobTable } from "../jobs.js";
import { orUnknown } from "../known.js";
import { badge, buttons, card, figures, fill, heading, lines, note, prose, table } from "../parts.js";
import { h } from "../vendor/preact.js";
import { enableFailover, failover } from "./failover.js";

const CLEARABLE = ["host_errors", "device_errors", "checksum_errors", "cache_lost"];
const TIERS = /** @type {const} */ (["flash", "performance", "capacity"]);

/** @type {Record<string, (device: NodeCacheDevice) => import("../vendor/preact.js").ComponentChildren>} */
const DISK_COLUMNS = {
  Disk: (it) => [[it.model, bytes(it.size_bytes)].filter(Boolean).join(" · "), it.serial && note(it.serial)],
  SMART: (it) => {
    const readings = [
      it.temperature_celsius != null && `${it.temperature_celsius} °C`,
      it.wear_percent != null && `${it.wear_percent}% worn`,
      it.smart_error,
    ].filter(Boolean);
    return [badge(it.smart), readings.length > 0 && note(readings.join(" · "))];
  },
};

/** @param {PoolStatus} pool */
const clearErrors = ({ name }) =>
  ask(
    {
      title: `Clear the errors of ${name}`,
      text: "The counts of past errors start from zero. What is still wrong is reported again.",
      verb: "Clear",
    },
    () => call("POST", "/health/clearings", { pool: name }),
  );

/** @param {PoolStatus} pool @param {GroupStatus} group */
function survival(pool, { name, raid, tier, tolerance }) {
  const fate = tier || pool.write_cache ? "survives no failure" : "can be lost without losing data";
  return `${name} (${raid}) ${[fate, "survives any one failure", "survives any two failures"][tolerance]}.`;
}

/** @param {View} view @param {PoolStatus} pool */
function details(view, pool) {
  const { stats, scrubs } = pool;
  const devices = [
    ...pool.groups.flatMap(({ name, raid, tier, devices }) =>
      devices.map((it) => ({ ...it, place: [name, raid, tier].filter(Boolean).join(" · ") })),
    ),
    ...pool.spares.map((it) => ({ ...it, place: "for the HDDs" })),
    ...pool.cache_spares.map((it) => ({ ...it, place: "for the cache" })),
  ];
  const tiers = TIERS.filter((tier) => stats.tier_size_bytes[tier] > 0);
  return [
    figures({
      Size: bytes(stats.size_bytes),
      Used: bytes(stats.used_bytes),
      Reserved: bytes(stats.reserved_bytes),
      ...(stats.compression_saved_bytes && { "Saved by compression": bytes(stats.compression_saved_bytes) }),
      ...(stats.dedup_saved_bytes && { "Saved by deduplication": bytes(stats.dedup_saved_bytes) }),
      Metadata: bytes(stats.metadata_bytes),
      "SSD cache": pool.cache.length ? bytes(stats.ssd_size_bytes) : "none",
      ...(pool.encrypted && { Encrypted: "yes" }),
      Dirty: bytes(stats.ssd_write_cached_bytes),
    }),
    h(
      "div",
      { class: "columns" },
      tiers.map((tier) =>
        h("div", null, `${tier}: `, fill(stats.tier_used_bytes[tier], stats.tier_size_bytes[tier], tier)),
      ),
    ),
    lines(pool.groups.map((group) => survival(pool, group))),
    jobTable(view, [pool]),
    table(
      devices,
      (device) => device.uuid,
      {
        Device: (device) => [device.name, device.replaces && note(`replaces ${device.replaces}`)],
        Group: (device) => device.place,
        State: (device) => badge(device.unresponsive ? "unresponsive" : device.state),
        ...DISK_COLUMNS,
        Errors: (it) =>
          it.read_errors + it.write_errors + it.checksum_errors
            ? `${it.read_errors} read, ${it.write_errors} write, ${it.checksum_errors} checksum`
            : "none",
        "": (device) =>
          buttons(view, device.name, {
            Replace: ["online", "failed"].includes(device.state) && (() => forms.replaceDevice(pool, device)),
            Fail: device.state === "online" && (() => forms.failDevice(pool, device)),
            Remove: device.state === "spare" && (() => forms.removeSpare(pool, device)),
          }),
      },
      "",
    ),
    note(
      scrubs.last_finished
        ? `Last scrubbed ${moment(scrubs.last_finished)}. Blocks repaired: ${scrubs.repaired}. Beyond repair: ${scrubs.unrepairable}.`
        : "Not scrubbed yet.",
    ),
  ];
}

/** A button for each HDD group, if the pool has another. @param {PoolStatus} pool */
function removals(pool) {
  const groups = pool.groups.filter((group) => group.tier);
  return Object.fromEntries(
    groups.map(({ name }) => [`Remove ${name}`, groups.length > 1 && (() => forms.removeGroup(pool, name))]),
  );
}

/** @param {View} view */
export function pools(view) {
  const { pools, node_cache: cache } = view.status;
  /** @param {PoolStatus} pool */
  const hasHistory = (pool) =>
    view.status.health.problems.some((it) => it.pool === pool.name && CLEARABLE.includes(it.code));
  /** @param {PoolStatus} pool */
  const mayFailOver = ({ name }) =>
    Boolean(view.status.failover_node) && !view.status.failover?.some((it) => it.pool === name);
  /** The problems are at the top of the page. @param {string} text */
  const isNews = (text) =>
    !view.status.health.problems.some(({ message }) => text.includes(message) || message.includes(text));
  /** @param {PoolStatus} pool */
  const poolCard = (pool) =>
    card(
      [pool.name, " ", badge(pool.locked ? "locked" : pool.state)],
      pool.state === "unavailable"
        ? buttons(view, pool.name, { Unlock: Boolean(pool.locked) && (() => forms.unlock(pool)) })
        : buttons(view, pool.name, {
            Scrub: () => forms.scrub(pool),
            Tidy: () => forms.tidy(pool),
            Grow: () => forms.addGroup(pool),
            ...removals(pool),
            "Add spare": () => forms.addSpare(pool),
            "Change key": Boolean(pool.encrypted) && (() => forms.changeKey(pool)),
            "Let it fail over": mayFailOver(pool) && (() => enableFailover(pool)),
            "Clear errors": hasHistory(pool) && (() => clearErrors(pool)),
          }),
      pool.notes.filter(isNews).map((text) => note(prose(text))),
      pool.state !== "unavailable" && details(view, pool),
    );
  return [
    heading("Pools", buttons(view, "", { "New pool": forms.createPool })),
    pools.length ? pools.map(poolCard) : note(orUnknown(view.status, "There is no pool yet.")),
    failover(view),
    cache &&
      card(
        ["The node's read cache ", badge(cache.state)],
        null,
        figures({
          Size: bytes(cache.stats.size_bytes),
          Used: percent((100 * 4096 * cache.stats.blocks_used) / (cache.stats.size_bytes || 1)),
        }),
        table(view.status.node_cache_devices, (it) => it.name, { Device: (it) => it.name, ...DISK_COLUMNS }, ""),
      ),
  ];
}
