// Numbers as people read and write them. A figure that is unknown is a dash.

/** @typedef {number | null | undefined} Figure */

/** @param {number} value */
const short = (value) => value.toLocaleString("en", { maximumSignificantDigits: value < 1000 ? 3 : 4 });

/** @param {number} base @param {string[]} units @returns {(value: Figure) => string} */
const scaled = (base, units) => (value) => {
  if (value == null) return "–";
  const power = Math.max(0, Math.min(Math.floor(Math.log2(value) / Math.log2(base) + 1e-9), units.length - 1));
  return short(value / base ** power) + units[power];
};

export const bytes = scaled(1024, [" B", " KiB", " MiB", " GiB", " TiB", " PiB"]);
export const count = scaled(1000, ["", "k", "M", "G"]);
const microseconds = scaled(1000, [" µs", " ms", " s"]);

/** @param {Figure} value In seconds. */
export const latency = (value) => microseconds(value == null ? null : value * 1e6);

/** @param {Figure} value */
export const percent = (value) => (value == null ? "–" : `${Math.round(value * 10) / 10}%`);

/** @param {number} seconds */
export const span = (seconds) =>
  seconds < 120
    ? `${Math.round(seconds)} s`
    : seconds < 7200
      ? `${Math.round(seconds / 60)} min`
      : `${short(seconds / 3600)} h`;

/** @param {number | string} time In seconds since 1970, or RFC 3339. */
export const moment = (time) =>
  new Date(typeof time === "number" ? time * 1000 : time).toLocaleString(undefined, {
    dateStyle: "medium",
    timeStyle: "medium",
  });

/** @param {number[]} values */
export const sum = (values) => values.reduce((total, value) => total + value, 0);

/**
 * As the command line does: K and KiB count in 1024s, and KB in 1000s. A unit is needed.
 * @param {string} text
 */
export function parseSize(text) {
  const [, number, prefix, suffix] = /^(\d+(?:\.\d+)?)\s*([kmgtp])(i?b?)$/.exec(text.trim().toLowerCase()) ?? [];
  if (!prefix) throw new Error(`“${text}” is not a size; write it with a unit, such as 100 GiB or 1.5 TiB`);
  return Math.round(Number(number) * (suffix === "b" ? 1000 : 1024) ** ("kmgtp".indexOf(prefix) + 1));
}

/** In seconds. @param {string} text */
export function parseSpan(text) {
  const [, number, unit] = /^(\d+)\s*(s|min|h|d)$/.exec(text.trim().toLowerCase()) ?? [];
  const seconds = { s: 1, min: 60, h: 3600, d: 86400 }[unit];
  if (!seconds) throw new Error(`“${text}” is not a time; write it with a unit, such as 15 min, 1 h or 1 d`);
  return Number(number) * seconds;
}
