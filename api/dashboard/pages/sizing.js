// What caches of other sizes would do for each pool's traffic.

/** @import { Report } from "../openapi.js" */
/** @import { View } from "../parts.js" */
import { Chart } from "../chart.js";
import { bytes, percent, span } from "../format.js";
import { toggleAnalysis } from "../forms/pools.js";
import { orUnknown } from "../known.js";
import { buttons, card, figures, heading, note, table } from "../parts.js";
import { h } from "../vendor/preact.js";

/** @param {Report} report @param {number} cacheBytes */
const curve = ({ curve, seconds, recommended_bytes, cacheable_read_percent, read_ops, write_ops }, cacheBytes) => [
  figures({
    Recommended: bytes(recommended_bytes),
    "It has": bytes(cacheBytes),
    "Reads that can be cached": percent(cacheable_read_percent),
    "Watched for": span(seconds),
  }),
  recommended_bytes == null &&
    note(
      read_ops + write_ops
        ? "None of these sizes would take even 1% of the I/O off the HDDs."
        : "There has been no I/O yet.",
    ),
  h(Chart, {
    name: "Sizing curve",
    x: curve.map((point) => point.cache_bytes),
    formatX: bytes,
    format: percent,
    top: 100,
    lines: [
      { label: "Read hits", colour: "ssd", values: curve.map((point) => point.hit_percent) },
      { label: "Writes saved", colour: "origin", values: curve.map((point) => point.write_saved_percent ?? null) },
    ],
  }),
  table(
    curve,
    (point) => String(point.cache_bytes),
    {
      Cache: (it) => bytes(it.cache_bytes),
      "Read hits": (it) => percent(it.hit_percent),
      "Writes saved": (it) => percent(it.write_saved_percent),
      "HDD load": (it) => percent(it.hdd_time_percent),
    },
    "",
  ),
];

/** @param {View} view */
export function sizing(view) {
  const cards = view.status.pools
    .filter((pool) => pool.state !== "unavailable")
    .map((pool) => {
      const report = pool.analyzing && view.analyses.get(pool.name);
      return card(
        pool.name,
        buttons(view, pool.name, { [pool.analyzing ? "Stop" : "Analyse"]: () => toggleAnalysis(pool) }),
        report
          ? curve(report, pool.stats.ssd_size_bytes)
          : note("An analysis watches its traffic, and shows what larger and smaller caches would do."),
      );
    });
  return [heading("Sizing"), cards.length ? cards : note(orUnknown(view.status, "There is no pool yet."))];
}
