// Peers, and the links of remote caches.

/** @import { RemoteCacheStatus } from "../openapi.js" */
/** @import { View } from "../parts.js" */
import { bytes, latency } from "../format.js";
import { changeRemoteCache, createRemoteCache, invite, join, prepopulate, removePeer } from "../forms/remote.js";
import { badge, buttons, card, fill, heading, lines, note, table } from "../parts.js";

const ENDINGS = {
  running: "",
  finished: "finished",
  full: "stopped, as it is full",
  failed: "failed",
  cancelled: "cancelled",
};

/** @param {RemoteCacheStatus} it */
const prepopulation = ({ prepopulation: job }) =>
  job ? [fill(job.done_bytes, job.total_bytes), note(ENDINGS[job.state])] : "–";

/** @param {View} view */
export function remote(view) {
  const { peers, remote_caches, cached_elsewhere } = view.status;
  const caches = table(
    remote_caches,
    (it) => `${it.pool}/${it.volume}`,
    {
      Volume: (it) => [`${it.pool}/${it.volume}`, note(`of ${it.peer}:${it.origin}`)],
      Link: (it) => [badge(it.state), it.error && note(it.error)],
      "Round trip": (it) => latency(it.round_trip_seconds),
      Holds: (it) => fill(it.used_bytes, it.size_bytes, "origin"),
      Fetched: (it) => bytes(4096 * it.stats.blocks_retrieved),
      Prepopulated: prepopulation,
      "": (it) =>
        buttons(view, `${it.pool}/${it.volume}`, {
          Change: () => changeRemoteCache(it),
          Prepopulate: () => prepopulate(it.pool, it.volume),
        }),
    },
    "This node caches no other's volume.",
  );
  const elsewhere = table(
    cached_elsewhere,
    (it) => `${it.peer} ${it.uuid}`,
    {
      Volume: (it) => `${it.pool}/${it.volume}`,
      "Cached as": (it) => `${it.peer}:${it.cache}`,
      Link: (it) => badge(it.state),
    },
    "No other node caches a volume of this one.",
  );
  const paired = table(
    peers,
    (it) => `${it.name} ${it.addresses}`,
    {
      Peer: (it) => it.name,
      Address: (it) => lines(it.addresses),
      Offers: (it) => lines(it.offers),
      "May cache": (it) =>
        lines(it.may_cache.map(({ volume, read_only }) => volume + (read_only ? " (read-only)" : ""))),
      "": (it) => buttons(view, it.name, { Remove: () => removePeer(it) }),
    },
    "To pair two nodes, invite on the one that has the volumes, and join on the other.",
  );
  return [
    heading(
      "Remote caches",
      buttons(view, "", {
        "New remote cache": peers.some((it) => it.offers.length) && (() => createRemoteCache(view.status)),
      }),
    ),
    card("Here", null, caches),
    card("Elsewhere", null, elsewhere),
    card("Peers", buttons(view, "a node", { Invite: invite, Join: join }), paired),
  ];
}
