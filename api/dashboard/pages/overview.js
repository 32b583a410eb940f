// How the node is doing now.

/** @import { Sample } from "../history.js" */
/** @import { View } from "../parts.js" */
import { Chart } from "../chart.js";
import { flow } from "../flow.js";
import { bytes, count, latency, percent } from "../format.js";
import { createPool } from "../forms/pools.js";
import { samples } from "../history.js";
import { jobTable } from "../jobs.js";
import { orUnknown } from "../known.js";
import { badge, buttons, card, EVENT_COLUMNS, eventKey, figures, fill, table } from "../parts.js";
import { h } from "../vendor/preact.js";

/** @param {string} label @param {string} colour @param {(sample: Sample) => number | null} of */
const line = (label, colour, of) => ({ label, colour, values: samples.map(of) });

/** @param {Omit<import("../chart.js").Props, "x">} props */
const chart = (props) => card(props.name, null, h(Chart, { ...props, x: samples.map((sample) => sample.time) }));

/** @param {View} view */
export function overview(view) {
  const [{ status }, now, running] = [view, samples.at(-1), jobTable(view, view.status.pools)];
  const pools = table(
    status.pools,
    (pool) => pool.uuid,
    {
      Pool: (pool) => h("a", { href: "#pools" }, pool.name),
      State: (pool) => badge(pool.state),
      Space: ({ stats }) => fill(stats.used_bytes, stats.size_bytes),
      "SSD cache": ({ stats, cache }) =>
        cache.length
          ? fill(stats.ssd_read_cached_bytes + stats.ssd_write_cached_bytes, stats.ssd_size_bytes, "ssd")
          : "–",
    },
    orUnknown(status, "There is no pool yet."),
  );
  return [
    h("h1", { class: "unseen", tabIndex: -1 }, "Overview"),
    running && card("Jobs", null, running),
    h(
      "div",
      { class: "columns" },
      card("Where reads come from", null, flow(now, status.remote_caches.length > 0)),
      card(
        "Now",
        !status.pools.length && buttons(view, "", { "New pool": createPool }),
        figures({
          "Reads a second": count(now?.reads),
          "Writes a second": count(now?.writes),
          Throughput: now ? `${bytes(now.bytes)}/s` : "–",
          "Hit rate": percent(now?.hitPercent),
        }),
        pools,
      ),
    ),
    h(
      "div",
      { class: "columns charts" },
      chart({
        name: "Hit rate",
        format: percent,
        top: 100,
        lines: [line("DRAM and SSD", "ssd", (it) => it.hitPercent)],
      }),
      chart({
        name: "Latency",
        format: latency,
        lines: [line("Reads", "accent", (it) => it.readLatency), line("Writes", "origin", (it) => it.writeLatency)],
      }),
      chart({
        name: "Operations a second",
        format: count,
        lines: [line("Reads", "accent", (it) => it.reads), line("Writes", "origin", (it) => it.writes)],
      }),
      chart({
        name: "Dirty data",
        format: bytes,
        isBinary: true,
        lines: [line("Only on SSD", "hdd", (it) => it.dirtyBytes)],
      }),
    ),
    card(
      "Latest events",
      h("a", { href: "#events" }, "All events"),
      table(view.events.slice(-5).reverse(), eventKey, EVENT_COLUMNS, "Nothing has happened."),
    ),
  ];
}
