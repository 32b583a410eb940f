// A picture of where reads are served from.

/** @import { Sample } from "./history.js" */
import { count, percent, sum } from "./format.js";
import { h } from "./vendor/preact.js";

const [WIDTH, HEIGHT, BOX] = [440, 208, { width: 124, height: 46 }];
const NAMES = { dram: "DRAM", ssd: "SSD", hdd: "HDD", origin: "Origin", unwritten: "Unwritten" };

/** @param {string} tone @param {number} x @param {number} middle @param {string} name @param {string} figure */
const box = (tone, x, middle, name, figure) =>
  h(
    "g",
    { class: tone, "text-anchor": "middle" },
    h("rect", { x, y: middle - BOX.height / 2, rx: 8, ...BOX }),
    h("text", { class: "name", x: x + BOX.width / 2, y: middle - 4 }, name),
    h("text", { x: x + BOX.width / 2, y: middle + 14 }, figure),
  );

/** @param {Sample | undefined} sample @param {boolean} hasOrigins */
export function flow(sample, hasOrigins) {
  const isShown = {
    dram: true,
    ssd: true,
    hdd: true,
    origin: hasOrigins,
    unwritten: Boolean(sample?.sources.unwritten),
  };
  const sources = /** @type {(keyof NAMES)[]} */ (Object.keys(NAMES)).filter((source) => isShown[source]);
  const height = Math.max(HEIGHT, 52 * sources.length);
  const rates = sources.map((source) => sample?.sources[source] ?? 0);
  const [total, left, right] = [sum(rates), BOX.width + 1, WIDTH - BOX.width - 1];
  const widths = rates.map((rate) => 1 + (total && (36 * rate) / total));
  const shares = rates.map((rate, place) =>
    `${NAMES[sources[place]]} ${total ? percent((100 * rate) / total) : ""}`.trim(),
  );
  const streams = sources.map((source, place) => {
    const from = (height - sum(widths)) / 2 + sum(widths.slice(0, place)) + widths[place] / 2;
    const to = 25 + ((height - 50) * place) / (sources.length - 1);
    const line = {
      d: `M${left} ${from}C${WIDTH / 2} ${from} ${WIDTH / 2} ${to} ${right} ${to}`,
      "stroke-width": widths[place],
    };
    return h(
      "g",
      { class: source },
      h("path", line),
      rates[place] > 0 && h("path", { ...line, class: "moving" }),
      box(source, right, to, shares[place], `${count(rates[place])}/s`),
    );
  });
  return h(
    "svg",
    {
      class: "flow",
      viewBox: `0 0 ${WIDTH} ${height}`,
      role: "img",
      "aria-label": total ? `Reads: ${shares.join(", ")}` : "No reads",
    },
    streams,
    box("", 1, height / 2, "Hosts", `${count(total)} reads/s`),
  );
}
