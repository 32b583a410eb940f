// The changes to peers and remote caches.

/** @import { PeerStatus, RemoteCacheStatus, Status } from "../openapi.js" */
import { call, path } from "../api.js";
import { ask, confirm } from "../dialog.js";
import { bytes, moment, parseSize } from "../format.js";
import { code, lines } from "../parts.js";
import { given, linesOf, poolChoice } from "./fields.js";

export const invite = () =>
  ask(
    {
      title: "Invite a node",
      verb: "Invite",
      fields: {
        volumes: {
          label: "Volumes",
          kind: "list",
          hint: "Those that it may cache or replicate, as pool/volume, one on each line.",
        },
        name: { label: "Its name", isOptional: true, hint: "Its host name, unless you say." },
        readOnly: { label: "It may only read", kind: "checkbox" },
      },
    },
    async ({ volumes, name, readOnly }) => {
      const body = { volumes: linesOf(volumes), name: name || null, read_only: Boolean(readOnly) };
      const { token, expires } = await call("POST", "/invitations", body);
      const text = `Give this token to the other node. It works once, until ${moment(expires)}.`;
      ask({ title: "Invitation", text, content: lines([code(token)]) });
    },
  );

export const join = () =>
  ask(
    {
      title: "Join a node",
      verb: "Join",
      fields: {
        name: { label: "Name", hint: "What this node is to call it." },
        token: { label: "Its token", kind: "password" },
      },
    },
    ({ name, token }) => call("POST", "/peers", { name, token }),
  );

/** @param {PeerStatus} peer */
export const removePeer = ({ name }) =>
  confirm({ title: `Remove the peer ${name}`, verb: "Remove", destroys: true }, ["DELETE", path`/peers/${name}`]);

/** @param {Status} status */
export const createRemoteCache = (status) =>
  ask(
    {
      title: "New remote cache",
      verb: "Create",
      fields: {
        name: { label: "Name" },
        origin: {
          label: "Origin",
          choices: status.peers.flatMap((peer) => peer.offers.map((volume) => `${peer.name}:${volume}`)),
        },
        pool: poolChoice(status),
        size: { label: "Space to take", isOptional: true, hint: "A tenth of the origin, unless you say." },
      },
    },
    async ({ pool, name, origin, size }) =>
      call("POST", path`/pools/${pool}/volumes`, {
        name,
        origin,
        remote_cache: { cache_bytes: size ? parseSize(size) : null },
      }),
  );

/** @param {string} pool @param {string} volume */
export const prepopulate = (pool, volume) =>
  ask(
    {
      title: `Prepopulate ${pool}/${volume}`,
      text: "It fetches as much of its origin as it has room for.",
      verb: "Start",
    },
    () => call("POST", path`/pools/${pool}/volumes/${volume}/prepopulation`),
  );

/** @param {RemoteCacheStatus} it */
export const changeRemoteCache = (it) =>
  ask(
    {
      title: `Change ${it.pool}/${it.volume}`,
      verb: "Save",
      fields: {
        size: { label: "Space to take", value: bytes(it.cache_bytes) },
        most: { label: "Space that it may grow to", value: bytes(it.cache_bytes_max) },
        cut: { label: "Reads while it is disconnected", value: it.on_disconnect, choices: ["serve", "refuse"] },
      },
    },
    async (_, { size, most, cut }) =>
      call("PATCH", path`/pools/${it.pool}/volumes/${it.volume}`, {
        remote_cache: {
          cache_bytes: given(size, parseSize),
          cache_bytes_max: given(most, parseSize),
          on_disconnect: cut,
        },
      }),
  );
