// The pools that a pair of nodes serves, as a part of the page of pools.

/** @import { FailoverStatus, PoolStatus } from "../openapi.js" */
/** @import { View } from "../parts.js" */
import { call, path } from "../api.js";
import { ask } from "../dialog.js";
import { badge, buttons, card, note, prose, table } from "../parts.js";

const PACEMAKER = "Under Pacemaker, use its commands instead, or it will take this for a failure.";

/** @param {FailoverStatus} pool */
const standsBy = ({ role }) => role !== "active" && role !== "failed";

/** @param {PoolStatus} pool */
export const enableFailover = ({ name }) =>
  ask(
    {
      title: `Let ${name} fail over`,
      text: "It goes on serving here. From now on no node opens it at a start, until Pacemaker or you promote one.",
      verb: "Enable",
    },
    () => call("POST", path`/pools/${name}/failover`),
  );

/** @param {FailoverStatus} pool */
const promote = ({ pool }) =>
  ask(
    {
      title: `Serve ${pool} from this node`,
      text: `It is refused while the other does. ${PACEMAKER}`,
      verb: "Promote",
    },
    () => call("POST", path`/pools/${pool}/failover/promotion`),
  );

/** @param {FailoverStatus} pool */
const demote = ({ pool }) =>
  ask(
    { title: `Stand by for ${pool}`, text: `Its hosts wait until a node is promoted. ${PACEMAKER}`, verb: "Demote" },
    () => call("POST", path`/pools/${pool}/failover/demotion`),
  );

/** @param {FailoverStatus} pool */
const disable = ({ pool }) =>
  ask(
    { title: `Keep ${pool} on this node`, text: "The other node can then no longer take it over.", verb: "Disable" },
    () => call("DELETE", path`/pools/${pool}/failover`),
  );

/** @param {View} view */
export const failover = (view) =>
  Boolean(view.status.failover?.length) &&
  card(
    view.status.failover_node ? `Failover, as node ${view.status.failover_node}` : "Failover",
    null,
    table(
      view.status.failover ?? [],
      (it) => it.pool,
      {
        Pool: (it) => it.pool,
        Role: (it) => [badge(it.role), it.reason && note(prose(it.reason))],
        "Served by": (it) => it.holder ?? "–",
        Fence: (it) =>
          standsBy(it) ? "–" : it.unreserved.length ? ["lease only", note(it.unreserved.join(", "))] : "reservations",
        "Hosts here": (it) => it.hosts.length,
        "": (it) =>
          buttons(view, it.pool, {
            Promote: standsBy(it) && (() => promote(it)),
            Demote: !standsBy(it) && (() => demote(it)),
            Disable: it.role === "active" && (() => disable(it)),
          }),
      },
      "",
    ),
  );
