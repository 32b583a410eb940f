// The changes to volumes.

/** @import { Field } from "../dialog.js" */
/** @import { Status, VolumeStatus } from "../openapi.js" */
import { call, path } from "../api.js";
import { ask, confirm } from "../dialog.js";
import { bytes, parseSize } from "../format.js";
import { reveal } from "../list.js";
import { annotationChange, annotationFields, checkbox, given, parseCount, parseLimit, poolChoice } from "./fields.js";

/** @param {string} value @returns {Promise<Field>} */
async function cachingPolicy(value) {
  const description = await call("GET", "/openapi.json").catch(() => null);
  return { label: "Caching policy", value, choices: description?.components.schemas.CachingPolicy.enum ?? [value] };
}

/** @param {number | undefined} limit @returns {Field} */
const snapshotLimit = (limit) => ({
  label: "Snapshot limit",
  isOptional: true,
  value: limit ? bytes(limit) : "",
  flag: "--snapshot-limit",
  hint: "Such as 20 GiB. When its snapshots hold this much, writes over what they share fail.",
});

/** @param {string} value @returns {Field} */
const compression = (value) => ({
  label: "Compression",
  value,
  choices: ["off", "lz4", "zstd"],
  hint: "For what is written from now on. lz4 is quicker, and zstd saves more.",
});

/** @param {boolean | undefined} isOn @returns {Field} */
const deduplication = (isOn) => ({
  label: "Deduplication",
  value: isOn ? "on" : "off",
  choices: ["off", "on"],
  hint: "Keeps one copy of the blocks that such volumes have in common.",
});

/** @param {{ pool: string, name: string }} it */
export const volumeName = (it) => `${it.pool}/${it.name}`;

/** @param {VolumeStatus} it */
export const revealVolume = (it) => reveal("volumes", volumeName(it));

/** @param {Status} status */
export const createVolume = async (status) =>
  ask(
    {
      title: "New volume",
      verb: "Create",
      fields: {
        name: { label: "Name" },
        size: { label: "Size", hint: "Such as 100 GiB. It takes space only as it is written." },
        pool: poolChoice(status),
        policy: await cachingPolicy("auto"),
        codec: compression("off"),
        dedup: deduplication(false),
        snapshots: snapshotLimit(0),
        sectors: { label: "Sector size", choices: ["512", "4096"], hint: "In bytes. ESXi needs 512." },
        sync: { label: "When writes are durable", choices: ["always", "on-flush"] },
        ...annotationFields({}),
      },
    },
    async (values) =>
      call("POST", path`/pools/${values.pool}/volumes`, {
        name: values.name,
        size_bytes: parseSize(values.size),
        caching_policy: values.policy,
        compression: values.codec,
        dedup: values.dedup === "on",
        snapshot_limit_bytes: parseLimit(values.snapshots),
        sector_bytes: Number(values.sectors),
        sync: values.sync,
        ...annotationChange({}, values),
      }).then(revealVolume),
  );

/** It sends only what the user has changed, since someone else may have changed the rest. @param {VolumeStatus} it */
export const changeVolume = async (it) =>
  ask(
    {
      title: `Change ${volumeName(it)}`,
      verb: "Save",
      fields: {
        size: { label: "New size", isOptional: true, hint: `It has ${bytes(it.size_bytes)}, and can only grow.` },
        ...annotationFields(it),
        iops: { label: "IOPS limit", isOptional: true, value: it.iops_limit ? String(it.iops_limit) : "" },
        bandwidth: {
          label: "Bandwidth limit",
          isOptional: true,
          value: it.bandwidth_limit ? bytes(it.bandwidth_limit) : "",
          hint: "For each second, such as 200 MiB.",
        },
        policy: await cachingPolicy(it.caching_policy),
        retention: { label: "Retention in the cache", value: it.retention, choices: ["low", "normal", "high"] },
        least: { label: "Least share of the cache", value: String(it.min_share_percent), hint: "In percent." },
        most: { label: "Largest share of the cache", value: String(it.max_share_percent), hint: "In percent." },
        pinned: checkbox("Keep all of it in the cache", it.pinned),
        node: { label: "In the node's read cache", value: it.node_cache, choices: ["normal", "keep", "reuse"] },
        tiering: {
          label: "Tiering policy",
          value: it.tiering_policy,
          choices: ["start-high-then-auto", "auto", "highest", "lowest"],
        },
        codec: compression(it.compression ?? "off"),
        dedup: deduplication(it.dedup),
        reserved: checkbox("Reserve its space", it.reserve_space),
        snapshots: snapshotLimit(it.snapshot_limit_bytes),
      },
    },
    async (_, changes) =>
      call("PATCH", path`/pools/${it.pool}/volumes/${it.name}`, {
        size_bytes: given(changes.size, parseSize),
        iops_limit: given(changes.iops, (text) => parseCount(text || "0")),
        bandwidth_limit: given(changes.bandwidth, parseLimit),
        caching_policy: changes.policy,
        retention: changes.retention,
        min_share_percent: given(changes.least, parseCount),
        max_share_percent: given(changes.most, parseCount),
        pinned: given(changes.pinned, Boolean),
        node_cache: changes.node,
        tiering_policy: changes.tiering,
        compression: changes.codec,
        dedup: given(changes.dedup, (text) => text === "on"),
        reserve_space: given(changes.reserved, Boolean),
        snapshot_limit_bytes: given(changes.snapshots, parseLimit),
        ...annotationChange(it, changes),
      }),
  );

/** @param {VolumeStatus} it */
export const renameVolume = (it) =>
  ask(
    {
      title: `Rename ${volumeName(it)}`,
      text: "Its hosts stay connected, and its export keeps its names.",
      verb: "Rename",
      fields: { name: { label: "New name", value: it.name } },
    },
    ({ name }) => call("POST", path`/pools/${it.pool}/volumes/${it.name}/rename`, { name }).then(revealVolume),
  );

/** @param {string} pool @param {string} source A volume or a snapshot. */
export const clone = (pool, source) =>
  ask(
    { title: `Clone ${pool}/${source}`, verb: "Clone", fields: { name: { label: "Name of the new volume" } } },
    ({ name }) => call("POST", path`/pools/${pool}/clones`, { snapshot: source, name }).then(revealVolume),
  );

/** All the volumes of an export move together. @param {Status} status @param {VolumeStatus} it */
export function moveVolume(status, it) {
  const together = status.exports.find(({ volumes }) => volumes.some(({ volume }) => volume === volumeName(it)));
  const names = together?.volumes.map(({ volume }) => volume.split(/[/@]/)[1]) ?? [it.name];
  const to = { label: "To the pool", choices: poolChoice(status).choices?.filter((pool) => pool !== it.pool) };
  ask({ title: `Move ${volumeName(it)}`, verb: "Next", fields: { to } }, async ({ to }) =>
    confirm({ title: `Move ${volumeName(it)} to ${to}`, verb: "Move" }, [
      "POST",
      path`/pools/${it.pool}/move`,
      { volumes: [...new Set(names)], to },
    ]),
  );
}

/** @param {VolumeStatus} it */
export function deleteVolume(it) {
  /** @type {import("../dialog.js").Request} */
  const request = ["DELETE", path`/pools/${it.pool}/volumes/${it.name}?snapshots=true`];
  const fields = { name: { label: `Type ${it.name} to confirm` } };
  confirm({ title: `Delete ${volumeName(it)}`, verb: "Delete", destroys: true, fields }, request, ({ name }) => {
    if (name !== it.name) throw new Error("that is not its name");
    return request;
  });
}
