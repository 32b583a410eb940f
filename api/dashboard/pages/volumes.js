// Volumes and their snapshots.

/** @import { SnapshotStatus, VolumeStatus } from "../openapi.js" */
/** @import { View } from "../parts.js" */
import { bytes, count, moment } from "../format.js";
import { hold, unhold } from "../forms/backup.js";
import { createExport } from "../forms/exports.js";
import { labelsOf } from "../forms/fields.js";
import {
  deleteSnapshot,
  fullSnapshotName,
  labelSnapshot,
  renameSnapshot,
  rollBack,
  snapshotName,
  takeSnapshot,
} from "../forms/snapshots.js";
import {
  changeVolume,
  clone,
  createVolume,
  deleteVolume,
  moveVolume,
  renameVolume,
  volumeName,
} from "../forms/volumes.js";
import { samples } from "../history.js";
import { ifStale, orUnknown } from "../known.js";
import { list } from "../list.js";
import { badge, buttons, card, fill, heading, note, spread } from "../parts.js";

/** Stands for a figure that the pool has yet to work out after it was opened. */
const COUNTING = "counting…";

/** @param {(string | false)[]} remarks */
function remarks(remarks) {
  const text = remarks.filter(Boolean).join(", ");
  return text && note(text);
}

/** @param {VolumeStatus | SnapshotStatus} it */
const annotation = (it) => [
  it.comment && note(it.comment),
  labelsOf(it).length > 0 && note(labelsOf(it).map((label) => [badge(label), " "])),
];

/** @param {VolumeStatus | SnapshotStatus} it */
const annotationText = (it) => [it.comment, ...labelsOf(it)].join(" ");

/** @param {VolumeStatus} it */
function space({ counting, size_bytes, reserve_space, stats }) {
  if (counting) return [COUNTING, note(`of ${bytes(size_bytes)}`)];
  return [
    fill(stats.used_bytes, size_bytes),
    note(`refers to ${bytes(stats.referenced_bytes)}, ${bytes(stats.own_bytes)} its own`),
    remarks([
      Boolean(reserve_space) && "all of it is reserved",
      Boolean(stats.compression_saved_bytes) && `compression saves ${bytes(stats.compression_saved_bytes)}`,
      Boolean(stats.deduplicated_bytes) && `${bytes(stats.deduplicated_bytes)} more is deduplicated`,
    ]),
  ];
}

/** @param {VolumeStatus} it */
function snapshotSpace({ counting, snapshot_limit_bytes: limit, stats }) {
  if (counting) return [COUNTING, limit > 0 && note(`at most ${bytes(limit)}`)];
  return limit ? fill(stats.snapshot_space_bytes, limit) : bytes(stats.snapshot_space_bytes);
}

/** @param {VolumeStatus} it */
const caching = (it) => [
  bytes(it.stats.cached_bytes),
  remarks([
    it.pinned ? "pinned" : it.caching_policy,
    it.retention !== "normal" && `${it.retention} retention`,
    (it.min_share_percent > 0 || it.max_share_percent < 100) &&
      `${it.min_share_percent}–${it.max_share_percent}% of the cache`,
  ]),
];

/** @param {VolumeStatus} it */
const operations = (it) => samples.at(-1)?.operations.get(it.uuid);

/** @param {View} view @param {Set<string>} exported */
const volumeList = (view, exported) =>
  list(
    {
      name: "volumes",
      rows: view.status.volumes,
      key: volumeName,
      text: (it) => `${volumeName(it)} ${annotationText(it)}`,
      orders: {
        name: volumeName,
        space: (it) => it.stats.used_bytes,
        size: (it) => it.size_bytes,
        IOPS: (it) => operations(it) ?? 0,
      },
    },
    {
      Volume: (it) => [
        volumeName(it),
        annotation(it),
        it.origin && note(`a cache of ${it.origin}`),
        it.parent && note(`a clone of ${it.parent}`),
        it.moving_to && note(`moving to ${it.moving_to}`),
        !exported.has(volumeName(it)) && note("not exported"),
        ifStale(view.status, it.pool),
      ],
      Space: space,
      Snapshots: snapshotSpace,
      Tiers: (it) => spread(it.stats.tier_bytes),
      Cached: caching,
      IOPS: (it) => [
        count(operations(it)),
        remarks([
          it.iops_limit > 0 && `at most ${count(it.iops_limit)}`,
          it.bandwidth_limit > 0 && `at most ${bytes(it.bandwidth_limit)}/s`,
        ]),
      ],
      "": (it) =>
        buttons(view, volumeName(it), {
          Export: !exported.has(volumeName(it)) && (() => createExport(volumeName(it))),
          Snapshot: !it.origin && (() => takeSnapshot(it)),
          Clone: !it.origin && (() => clone(it.pool, it.name)),
          Change: () => changeVolume(it),
          Rename: !it.origin && (() => renameVolume(it)),
          Move: view.status.pools.length > 1 && !it.origin && (() => moveVolume(view.status, it)),
          Delete: () => deleteVolume(it),
        }),
    },
    orUnknown(view.status, view.status.pools.length ? "There is no volume yet." : "Create a pool first."),
  );

/** @param {View} view @param {Set<string>} exported */
const snapshotList = (view, exported) =>
  list(
    {
      name: "snapshots",
      rows: view.status.snapshots,
      key: fullSnapshotName,
      text: (it) => `${fullSnapshotName(it)} ${annotationText(it)}`,
      orders: { time: (it) => it.created, name: fullSnapshotName, space: (it) => it.own_bytes ?? 0 },
    },
    {
      Snapshot: (it) => [
        fullSnapshotName(it),
        annotation(it),
        it.holds?.map((tag) => note(`held by ${tag}`)),
        ifStale(view.status, it.pool),
      ],
      Taken: (it) => moment(it.created),
      "Refers to": (it) => (it.counting ? COUNTING : bytes(it.referenced_bytes)),
      "Deleting frees": (it) => [
        it.counting ? COUNTING : bytes(it.own_bytes),
        Boolean(it.deduplicated_bytes) && note(`and has ${bytes(it.deduplicated_bytes)} in shared blocks`),
      ],
      "": (it) =>
        buttons(view, fullSnapshotName(it), {
          Clone: () => clone(it.pool, snapshotName(it)),
          Export: !exported.has(fullSnapshotName(it)) && (() => createExport(fullSnapshotName(it))),
          Label: () => labelSnapshot(it),
          Rename: () => renameSnapshot(it),
          Hold: () => hold(it),
          "End hold": Boolean(it.holds?.length) && (() => unhold(it)),
          "Roll back": () => rollBack(it),
          Delete: () => deleteSnapshot(it),
        }),
    },
    orUnknown(view.status, "There is no snapshot."),
  );

/** @param {View} view */
export function volumes(view) {
  const { status } = view;
  const exported = new Set(status.exports.flatMap((it) => it.volumes.map(({ volume }) => volume)));
  return [
    heading("Volumes", buttons(view, "", { "New volume": status.pools.length > 0 && (() => createVolume(status)) })),
    card("Thin volumes", null, volumeList(view, exported)),
    card("Snapshots", null, snapshotList(view, exported)),
  ];
}
