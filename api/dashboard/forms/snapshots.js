// The changes to snapshots.

/** @import { SnapshotStatus, VolumeStatus } from "../openapi.js" */
import { call, path } from "../api.js";
import { ask, confirm } from "../dialog.js";
import { reveal } from "../list.js";
import { annotationChange, annotationFields } from "./fields.js";

/** @param {SnapshotStatus} it */
export const snapshotName = (it) => `${it.volume}@${it.name}`;

/** @param {SnapshotStatus} it */
export const fullSnapshotName = (it) => `${it.pool}/${snapshotName(it)}`;

/** @param {SnapshotStatus} it */
const revealSnapshot = (it) => reveal("snapshots", fullSnapshotName(it));

/** @param {VolumeStatus} volume */
export const takeSnapshot = ({ pool, name: volume }) =>
  ask({ title: `Snapshot of ${pool}/${volume}`, verb: "Take", fields: { name: { label: "Name" } } }, ({ name }) =>
    call("POST", path`/pools/${pool}/snapshots`, { names: [`${volume}@${name}`] }).then(([it]) => revealSnapshot(it)),
  );

/** @param {SnapshotStatus} it */
export const labelSnapshot = (it) =>
  ask({ title: `Label ${fullSnapshotName(it)}`, verb: "Save", fields: annotationFields(it) }, async (_, changes) =>
    call("PATCH", path`/pools/${it.pool}/snapshots/${snapshotName(it)}`, annotationChange(it, changes)),
  );

/** @param {SnapshotStatus} it */
export const renameSnapshot = (it) =>
  ask(
    {
      title: `Rename ${fullSnapshotName(it)}`,
      text: "If a schedule took it, that no longer deletes it.",
      verb: "Rename",
      fields: { name: { label: "New name", value: it.name } },
    },
    ({ name }) =>
      call("POST", path`/pools/${it.pool}/snapshots/${snapshotName(it)}/rename`, { name }).then(revealSnapshot),
  );

/** @param {SnapshotStatus} it */
export function rollBack(it) {
  /** @param {boolean} force @returns {import("../dialog.js").Request} */
  const request = (force) => ["POST", path`/pools/${it.pool}/rollbacks`, { snapshot: snapshotName(it), force }];
  confirm(
    {
      title: `Roll back to ${fullSnapshotName(it)}`,
      verb: "Roll back",
      destroys: true,
      fields: { force: { label: "Even if hosts are connected", kind: "checkbox", flag: "--force" } },
    },
    request(true),
    ({ force }) => request(Boolean(force)),
  );
}

/** @param {SnapshotStatus} it */
export const deleteSnapshot = (it) =>
  confirm({ title: `Delete ${fullSnapshotName(it)}`, verb: "Delete", destroys: true }, [
    "DELETE",
    path`/pools/${it.pool}/snapshots/${snapshotName(it)}`,
  ]);
