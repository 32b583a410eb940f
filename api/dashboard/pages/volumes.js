// Volumes and their snapshots.

/** @import { SnapshotStatus, VolumeStatus } from "../openapi.js" */
/** @import { View } from "../parts.js" */
import { hold, unhold } from "../backup-forms.js";
import { bytes, count, moment } from "../format.js";
import * as forms from "../forms.js";
import { samples } from "../history.js";
import { buttons, card, fill, heading, note, spread, table } from "../parts.js";
import { orStandby } from "./failover.js";

/** @param {VolumeStatus} it */
const nameOf = (it) => `${it.pool}/${it.name}`;

/** @param {SnapshotStatus} it */
const nameOfSnapshot = (it) => `${it.pool}/${forms.snapshotName(it)}`;

/** Stands for a figure that the pool has yet to work out after it was opened. */
const COUNTING = "counting…";

/** @param {VolumeStatus} it */
function snapshotSpace({ counting, snapshot_limit_bytes: limit, stats }) {
  if (counting) return [COUNTING, limit > 0 && note(`at most ${bytes(limit)}`)];
  return limit ? fill(stats.snapshot_space_bytes, limit) : bytes(stats.snapshot_space_bytes);
}

/** @param {View} view */
export function volumes(view) {
  const { status } = view;
  const exported = new Set(status.exports.flatMap((it) => it.volumes.map(({ volume }) => volume)));
  const volumes = table(
    status.volumes,
    nameOf,
    {
      Volume: (it) => [
        nameOf(it),
        it.origin && note(`a cache of ${it.origin}`),
        it.moving_to && note(`moving to ${it.moving_to}`),
        !exported.has(nameOf(it)) && note("not exported"),
      ],
      Space: ({ counting, size_bytes, stats }) =>
        counting
          ? [COUNTING, note(`of ${bytes(size_bytes)}`)]
          : [
              fill(stats.used_bytes, size_bytes),
              note(`refers to ${bytes(stats.referenced_bytes)}, ${bytes(stats.own_bytes)} its own`),
              Boolean(stats.compression_saved_bytes) &&
                note(`compression saves ${bytes(stats.compression_saved_bytes)}`),
              Boolean(stats.deduplicated_bytes) && note(`${bytes(stats.deduplicated_bytes)} more is deduplicated`),
            ],
      Snapshots: snapshotSpace,
      Tiers: (it) => spread(it.stats.tier_bytes),
      Cached: (it) => [bytes(it.stats.cached_bytes), note(it.pinned ? "pinned" : it.caching_policy)],
      IOPS: (it) => count(samples.at(-1)?.operations.get(it.uuid)),
      "": (it) =>
        buttons(view, nameOf(it), {
          Export: !exported.has(nameOf(it)) && (() => forms.createExport(it)),
          Snapshot: !it.origin && (() => forms.takeSnapshot(it)),
          Change: () => forms.changeVolume(it),
          Delete: () => forms.deleteVolume(it),
        }),
    },
    status.pools.length ? "There is no volume yet." : orStandby(status, "Create a pool first."),
  );
  const snapshots = table(
    status.snapshots,
    nameOfSnapshot,
    {
      Snapshot: (it) => [nameOfSnapshot(it), it.holds?.map((tag) => note(`held by ${tag}`))],
      Taken: (it) => moment(it.created),
      "Refers to": (it) => (it.counting ? COUNTING : bytes(it.referenced_bytes)),
      "Deleting frees": (it) => [
        it.counting ? COUNTING : bytes(it.own_bytes),
        Boolean(it.deduplicated_bytes) && note(`and has ${bytes(it.deduplicated_bytes)} in shared blocks`),
      ],
      "": (it) =>
        buttons(view, nameOfSnapshot(it), {
          Clone: () => forms.clone(it),
          Hold: () => hold(it),
          "End hold": Boolean(it.holds?.length) && (() => unhold(it)),
          "Roll back": () => forms.rollBack(it),
          Delete: () =>
            forms.deleteSnapshot(
              it,
              status.volumes.find(({ pool, name }) => pool === it.pool && name === it.volume),
            ),
        }),
    },
    "There is no snapshot.",
  );
  return [
    heading(
      "Volumes",
      buttons(view, "", { "New volume": status.pools.length > 0 && (() => forms.createVolume(status)) }),
    ),
    card("Thin volumes", null, volumes),
    card("Snapshots", null, snapshots),
  ];
}
