// The changes to schedules, holds and replicas.

/** @import { ReplicaStatus, ScheduleStatus, SnapshotStatus, Status } from "../openapi.js" */
import { call, path } from "../api.js";
import { ask, confirm } from "../dialog.js";
import { parseSize, parseSpan } from "../format.js";
import { linesOf, parseCount, poolChoice } from "./fields.js";
import { snapshotName } from "./snapshots.js";

const EVERY = { label: "Every", hint: "Such as 15 min, 1 h or 1 d." };

/** @param {Status} status */
export const createSchedule = (status) =>
  ask(
    {
      title: "New schedule",
      verb: "Create",
      fields: {
        pool: poolChoice(status),
        volumes: { label: "Volumes", kind: "list", hint: "One on each line. Their snapshots are of one moment." },
        every: { ...EVERY, value: "1 h" },
        at: { label: "At", isOptional: true, hint: "For whole days: the node's local time, such as 02:30." },
        keep: { label: "Snapshots to keep", value: "24" },
        expendable: { label: "Give up the oldest when space runs short", kind: "checkbox" },
      },
    },
    async ({ pool, volumes, every, at, keep, expendable }) =>
      call("POST", path`/pools/${pool}/schedules`, {
        volumes: linesOf(volumes).map((name) => name.replace(`${pool}/`, "")),
        every_seconds: parseSpan(every),
        at: at || null,
        keep: parseCount(keep),
        expendable: Boolean(expendable),
      }),
  );

/** @param {ScheduleStatus} it */
export const removeSchedule = ({ pool, name, volumes }) =>
  ask({ title: `Remove the schedule ${name}`, text: "Its snapshots stay until you delete them.", verb: "Remove" }, () =>
    call("POST", path`/pools/${pool}/schedule-removals`, { volumes, name }),
  );

/** @param {SnapshotStatus} it */
export const hold = (it) =>
  ask(
    {
      title: `Hold ${snapshotName(it)}`,
      text: "Nothing can delete it until the hold has ended.",
      verb: "Hold",
      fields: { tag: { label: "Tag", value: "keep" } },
    },
    ({ tag }) => call("POST", path`/pools/${it.pool}/holds`, { names: [snapshotName(it)], tag }),
  );

/** @param {SnapshotStatus} it */
export const unhold = (it) =>
  ask(
    {
      title: `End a hold on ${snapshotName(it)}`,
      text: "A replica or a remote cache that loses its snapshot has to be made anew.",
      verb: "End",
      fields: { tag: { label: "Tag", choices: it.holds ?? [] } },
    },
    ({ tag }) => call("POST", path`/pools/${it.pool}/hold-removals`, { names: [snapshotName(it)], tag }),
  );

/** @param {string} every @param {string} keep @param {string} limit */
const settings = (every, keep, limit) => ({
  every_seconds: every ? parseSpan(every) : null,
  keep: keep ? parseCount(keep) : null,
  rate_limit: limit === "none" ? 0 : limit ? parseSize(limit) : null,
});

const LIMIT = { label: "Rate limit", isOptional: true, hint: "For each second, such as 50 MiB, or none." };

/** @param {Status} status */
export const createReplica = (status) =>
  ask(
    {
      title: "New replica",
      verb: "Create",
      fields: {
        peer: { label: "Peer", choices: status.peers.filter((it) => it.offers.length).map((it) => it.name) },
        origins: {
          label: "Its volumes",
          kind: "list",
          hint: "As pool/volume, one on each line. The copies get the same names, and are of one moment.",
        },
        pool: poolChoice(status),
        every: { ...EVERY, value: "1 h" },
        keep: { label: "Snapshots to keep", value: "24" },
        limit: LIMIT,
      },
    },
    async ({ peer, origins, pool, every, keep, limit }) =>
      call("POST", path`/pools/${pool}/replicas`, {
        peer,
        volumes: linesOf(origins).map((remote) => ({ name: remote.split("/").at(-1), remote })),
        ...settings(every, keep, limit),
      }),
  );

/** @param {ReplicaStatus} it */
export const replicaName = (it) => `${it.pool}/${it.volumes[0].name}`;

/** @param {ReplicaStatus} it */
const replicaPath = (it) => path`/pools/${it.pool}/replicas/${it.volumes[0].name}`;

/** @param {ReplicaStatus} it */
export const changeReplica = (it) =>
  ask(
    {
      title: `Change the replica ${replicaName(it)}`,
      text: "What you leave empty stays as it is.",
      verb: "Save",
      fields: {
        every: { ...EVERY, isOptional: true },
        keep: { label: "Snapshots to keep", isOptional: true },
        limit: LIMIT,
      },
    },
    async ({ every, keep, limit }) => call("PATCH", replicaPath(it), settings(every, keep, limit)),
  );

/** @param {string} verb @param {string} method @param {string} action @returns {(it: ReplicaStatus) => void} */
const confirmed = (verb, method, action) => (it) =>
  confirm({ title: `${verb} the replica ${replicaName(it)}`, verb, destroys: verb !== "Update" }, [
    method,
    replicaPath(it) + action,
  ]);

export const updateReplica = confirmed("Update", "POST", "/update");
export const promoteReplica = confirmed("Promote", "POST", "/promotion");
export const reverseReplica = confirmed("Reverse", "POST", "/reversal");
export const deleteReplica = confirmed("End", "DELETE", "");
