// Schedules and replicas.

/** @import { ReplicaStatus } from "../openapi.js" */
/** @import { View } from "../parts.js" */
import * as forms from "../forms/backup.js";
import { bytes, moment, percent, span } from "../format.js";
import { badge, buttons, card, heading, lines, note, prose, table } from "../parts.js";

/** @param {string | null | undefined} error */
const failure = (error) => error && [badge("failed"), note(prose(error))];

/** @param {ReplicaStatus} it */
function transfer(it) {
  if (it.total_bytes) return `transferring, ${percent((100 * it.done_bytes) / it.total_bytes)}`;
  return failure(it.error) || (it.role === "promoted" ? "not copying" : it.updating ? "connecting" : "idle");
}

/** @param {View} view */
export function backup(view) {
  const { status } = view;
  const schedules = table(
    status.schedules ?? [],
    (it) => `${it.pool}/${it.volumes[0]} ${it.name}`,
    {
      Volumes: (it) => lines(it.volumes.map((name) => `${it.pool}/${name}`)),
      Schedule: (it) => [it.name, note(`every ${span(it.every_seconds)}`, it.at && ` at ${it.at}`)],
      Keeps: (it) => [it.keep, it.expendable && note("fewer when space is short")],
      Last: (it) => [it.last_taken ? note(moment(it.last_taken)) : "–", failure(it.error)],
      Next: (it) => moment(it.next_due),
      "": (it) =>
        buttons(view, `${it.name} of ${it.pool}/${it.volumes[0]}`, { Remove: () => forms.removeSchedule(it) }),
    },
    "No snapshots are taken on a schedule.",
  );
  const replicas = table(
    status.replicas ?? [],
    forms.replicaName,
    {
      Volumes: (it) => lines(it.volumes.map(({ name }) => `${it.pool}/${name}`)),
      Role: (it) => badge(it.role),
      "Other end": (it) => lines(it.volumes.map(({ remote }) => `${it.peer}:${remote}`)),
      Every: (it) => [
        span(it.every_seconds),
        note(`keeps ${it.keep}`, it.rate_limit > 0 && `, at up to ${bytes(it.rate_limit)}/s`),
      ],
      Lag: (it) => (it.lag_seconds == null ? "–" : span(it.lag_seconds)),
      Transfer: transfer,
      "": (it) =>
        buttons(view, forms.replicaName(it), {
          Update: it.calls && it.role !== "promoted" && (() => forms.updateReplica(it)),
          Change: () => forms.changeReplica(it),
          Promote: it.role === "copy" && (() => forms.promoteReplica(it)),
          Reverse: it.calls && it.role !== "copy" && (() => forms.reverseReplica(it)),
          End: () => forms.deleteReplica(it),
        }),
    },
    "This node has no replica. One is created on the node that is to have the copy, once the two are paired.",
  );
  return [
    heading(
      "Backup",
      buttons(view, "", {
        "New schedule": status.volumes.length > 0 && (() => forms.createSchedule(status)),
        "New replica": status.peers.some((it) => it.offers.length) && (() => forms.createReplica(status)),
      }),
    ),
    card("Schedules", null, schedules),
    card("Replicas", null, replicas),
  ];
}
