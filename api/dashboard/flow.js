// A picture of where reads are served from.

/** @import { Sample } from "./history.js" */
import { count, percent, sum } from "./format.js";
import { h } from "./vendor/preact.js";

const [WIDTH, HEIGHT, BOX] = [440, 208, { width: 124, height: 46 }];
const NAMES = { dram: "DRAM", ssd: "SSD", hdd: "HDD", origin: "Origin" };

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
  const sources = /** @type {const} */ (["dram", "ssd", "hdd", "origin"]).slice(0, hasOrigins ? 4 : 3);
  const rates = sources.map((source) => sample?.sources[source] ?? 0);
  const [total, left, right] = [sum(rates), BOX.width + 1, WIDTH - BOX.width - 1];
  const widths = rates.map((rate) => 1 + (total && (36 * rate) / total));
  const shares = rates.map((rate, place) =>
    `${NAMES[sources[place]]} ${total ? percent((100 * rate) / total) : ""}`.trim(),
  );
  const streams = sources.map((source, place) => {
    const from = (HEIGHT - sum(widths)) / 2 + sum(widths.slice(0, place)) + widths[place] / 2;
    const to = 25 + ((HEIGHT - 50) * place) / (sources.length - 1);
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
      viewBox: `0 0 ${WIDTH} ${HEIGHT}`,
      role: "img",
      "aria-label": total ? `Reads: ${shares.join(", ")}` : "No reads",
    },
    streams,
    box("", 1, HEIGHT / 2, "Hosts", `${count(total)} reads/s`),
  );
}
