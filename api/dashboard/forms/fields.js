// Fields that several forms have, and the values that people type into them.

/** @import { Field } from "../dialog.js" */
/** @import { Status } from "../openapi.js" */
import { parseSize } from "../format.js";

/** @param {string} text */
export const linesOf = (text) =>
  text
    .split("\n")
    .map((line) => line.trim())
    .filter(Boolean);

/** @param {Status} status @returns {Field} */
export const poolChoice = ({ pools }) => ({
  label: "Pool",
  choices: pools.filter((it) => it.state !== "unavailable").map((it) => it.name),
});

/** @param {string} text */
export function parseCount(text) {
  if (!/^\d+$/.test(text)) throw new Error(`“${text}” is not a whole number`);
  return Number(text);
}

/** Nothing is no limit. @param {string} text */
export const parseLimit = (text) => (["", "none"].includes(text.toLowerCase()) ? 0 : parseSize(text));

/**
 * A field that has not been changed is left out of a request.
 * @template Value
 * @param {string | undefined} text @param {(text: string) => Value} parse
 */
export const given = (text, parse) => (text === undefined ? undefined : parse(text));

/** @param {string} label @param {boolean | undefined} isOn @param {string} [hint] @returns {Field} */
export const checkbox = (label, isOn, hint) => ({ label, kind: "checkbox", value: isOn ? "on" : "", hint });

/** @typedef {{ labels?: Record<string, string>, comment?: string }} Annotated */

/** @param {Annotated} it */
export const labelsOf = (it) => Object.entries(it.labels ?? {}).map(([key, value]) => `${key}=${value}`);

/** @param {Annotated} it @returns {Record<"labels" | "comment", Field>} */
export const annotationFields = (it) => ({
  labels: {
    label: "Labels",
    kind: "list",
    isOptional: true,
    value: labelsOf(it).join("\n"),
    hint: "KEY=VALUE, one on each line.",
  },
  comment: { label: "Comment", isOptional: true, value: it.comment },
});

/** It names only the labels that differ from the `old` ones. @param {Annotated} old @param {{ labels?: string, comment?: string }} changes */
export function annotationChange(old, { labels, comment }) {
  if (labels === undefined) return { comment };
  const [before, after] = [labelsOf(old), linesOf(labels)];
  /** @param {string} line */
  const split = (line) => {
    const [, key, value] = /^([^=]+)=(.*)$/.exec(line) ?? [];
    if (!key) throw new Error(`write the label “${line}” as KEY=VALUE`);
    return [key.trim(), value];
  };
  const removed = before.filter((line) => !after.includes(line)).map((line) => [split(line)[0], null]);
  return {
    comment,
    labels: Object.fromEntries([...removed, ...after.filter((line) => !before.includes(line)).map(split)]),
  };
}
