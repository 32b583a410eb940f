// The everyday changes.

/** @import { Field } from "./dialog.js" */
/** @import { DeviceStatus, ExportStatus, PoolStatus, SnapshotStatus, Status, VolumeStatus } from "./openapi.js" */
import { call, path } from "./api.js";
import { ask } from "./dialog.js";
import { bytes, parseSize } from "./format.js";

const SAFE = "a safe one";
const LEVELS = [SAFE, "mirror", "raid5", "raid6", "raid4", "none"];
const HOSTS = "Their NQNs and IQNs, one on each line.";

/** @param {string} text */
export const list = (text) =>
  text
    .split("\n")
    .map((line) => line.trim())
    .filter(Boolean);

/** @param {string} text @param {string} secret @param {string} tls_key */
const hosts = (text, secret, tls_key) =>
  list(text).map((name) => ({ name, ...(secret && { secret }), ...(tls_key && { tls_key }) }));

/** @type {Field} */
const TLS_KEY = {
  label: "TLS key",
  kind: "password",
  isOptional: true,
  hint: "For NVMe/TCP over TLS. The command tierline generate tls-key makes one.",
};

/** @type {Field} */
const SECRET = {
  label: "Secret",
  kind: "password",
  isOptional: true,
  hint: "A CHAP secret or DH-HMAC-CHAP key that they must prove, if any.",
};

/** @param {string} value @returns {Promise<Field>} */
async function cachingPolicy(value) {
  const description = await call("GET", "/openapi.json").catch(() => null);
  return { label: "Caching policy", value, choices: description?.components.schemas.CachingPolicy.enum ?? [value] };
}

/** @param {string} hint @returns {Field} */
const snapshotLimit = (hint) => ({
  label: "Snapshot limit",
  isOptional: true,
  hint: `${hint} When its snapshots hold this much, writes over what they share fail.`,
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

/** @param {string} label @returns {Field} */
const poolKey = (label) => ({ label, kind: "password" });

/** A key that was mistyped would lose the pool. @param {string} key @param {string} again */
function confirmed(key, again) {
  if (key !== again) throw new Error("the two keys differ");
  return key || null;
}

/** An empty field changes nothing. @param {string} text */
function parseLimit(text) {
  if (!text) return null;
  return text.toLowerCase() === "none" ? 0 : parseSize(text);
}

/** @param {boolean} isCounting @param {number | null | undefined} freed */
const freeing = (isCounting, freed) =>
  isCounting ? "The pool is still counting how much this frees." : `This frees ${bytes(freed)}.`;

/** @param {VolumeStatus | undefined} volume */
const sharing = (volume) =>
  volume?.stats.deduplicated_bytes
    ? ` It may also be the last owner of up to ${bytes(volume.stats.deduplicated_bytes)} of shared blocks.`
    : "";

/** @param {VolumeStatus} volume */
const volumePath = (volume) => path`/pools/${volume.pool}/volumes/${volume.name}`;

/** @param {ExportStatus} it */
export const exportName = (it) => it.nqn ?? it.iqn ?? it.serial;

export const createPool = () =>
  ask(
    {
      title: "New pool",
      text: "The devices are formatted. One that holds anything is refused.",
      verb: "Create",
      fields: {
        name: { label: "Name" },
        hdd: {
          label: "HDDs",
          kind: "list",
          hint: "Their paths, one on each line. The command tierline doctor lists them.",
        },
        raid: { label: "RAID level of the HDDs", choices: LEVELS },
        cache: { label: "SSDs for the cache", kind: "list", isOptional: true },
        key: {
          ...poolKey("Encryption key"),
          isOptional: true,
          hint: "With one, the pool is encrypted, and needs it after each start. Without the key its data is lost.",
        },
        again: { ...poolKey("The key again"), isOptional: true },
      },
    },
    async ({ name, hdd, raid, cache, key, again }) =>
      call("POST", "/pools", {
        name,
        hdd: list(hdd),
        cache: list(cache),
        raid: raid === SAFE ? null : raid,
        key: confirmed(key, again),
      }),
  );

/** @param {PoolStatus} pool */
export const unlock = ({ name }) =>
  ask({ title: `Unlock ${name}`, verb: "Unlock", fields: { key: poolKey("Key") } }, ({ key }) =>
    call("POST", path`/pools/${name}/unlock`, { key }),
  );

/** @param {PoolStatus} pool */
export const changeKey = ({ name }) =>
  ask(
    {
      title: `Change the key of ${name}`,
      text: "The old key stops working. If the daemon's settings name a source of the key, change that too.",
      verb: "Change",
      fields: { key: poolKey("New key"), again: poolKey("The key again") },
    },
    async ({ key, again }) => call("POST", path`/pools/${name}/key`, { key: confirmed(key, again) }),
  );

/** @param {PoolStatus} pool */
export const scrub = ({ name }) =>
  ask(
    {
      title: `Scrub ${name}`,
      text: "Every block is verified, and repaired if need be. Hosts go on working.",
      verb: "Scrub",
    },
    () => call("POST", path`/pools/${name}/scrub`),
  );

/** @param {PoolStatus} pool */
export const tidy = ({ name }) =>
  ask(
    {
      title: `Tidy ${name}`,
      text: "Each volume's blocks are put back in order, so that streams read them at full speed, or compressed if the volume asks for that. Hosts go on working.",
      verb: "Tidy",
    },
    () => call("POST", path`/pools/${name}/tidy`),
  );

/** @param {PoolStatus} pool @param {string} group */
export const removeGroup = ({ name }, group) =>
  ask(
    {
      title: `Remove ${group} from ${name}`,
      text: "Its data moves to the other groups, and its devices then leave the pool. Hosts go on working.",
      verb: "Remove",
    },
    () => call("POST", path`/pools/${name}/group-removal`, { group }),
  );

/** @param {PoolStatus} pool */
export const addSpare = ({ name }) =>
  ask(
    {
      title: `Add a spare to ${name}`,
      verb: "Add",
      fields: { device: { label: "Device" }, cache: { label: "It is an SSD, for the cache", kind: "checkbox" } },
    },
    ({ device, cache }) => call("POST", path`/pools/${name}/spares`, { devices: [device], for_cache: Boolean(cache) }),
  );

/** @param {PoolStatus} pool @param {DeviceStatus} old */
export const replaceDevice = (pool, old) =>
  ask(
    {
      title: `Replace ${old.name}`,
      verb: "Replace",
      fields: { device: { label: "New device", hint: "Its path. It must be empty." } },
    },
    ({ device }) => call("POST", path`/pools/${pool.name}/replacements`, { old: old.uuid, new: device }),
  );

/** @param {Status} status @returns {Field} */
export const poolChoice = ({ pools }) => ({
  label: "Pool",
  choices: pools.filter((it) => it.state !== "unavailable").map((it) => it.name),
});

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
        snapshots: snapshotLimit("Such as 20 GiB."),
      },
    },
    async ({ pool, name, size, policy, codec, dedup, snapshots }) =>
      call("POST", path`/pools/${pool}/volumes`, {
        name,
        size_bytes: parseSize(size),
        caching_policy: policy,
        compression: codec,
        dedup: dedup === "on",
        snapshot_limit_bytes: parseLimit(snapshots),
      }),
  );

/** @param {VolumeStatus} volume */
export const changeVolume = async (volume) =>
  ask(
    {
      title: `Change ${volume.pool}/${volume.name}`,
      verb: "Save",
      fields: {
        size: { label: "New size", isOptional: true, hint: `It has ${bytes(volume.size_bytes)}, and can only grow.` },
        policy: await cachingPolicy(volume.caching_policy),
        tiering: {
          label: "Tiering policy",
          value: volume.tiering_policy,
          choices: ["start-high-then-auto", "auto", "highest", "lowest"],
        },
        codec: compression(volume.compression ?? "off"),
        dedup: deduplication(volume.dedup),
        iops: { label: "IOPS limit", value: String(volume.iops_limit), hint: "0 is no limit." },
        snapshots: snapshotLimit(
          `A size, or none. It is ${volume.snapshot_limit_bytes ? bytes(volume.snapshot_limit_bytes) : "none"} now.`,
        ),
      },
    },
    async ({ size, policy, tiering, codec, dedup, iops, snapshots }) => {
      if (!/^\d+$/.test(iops)) throw new Error("write the limit in digits alone");
      const change = {
        size_bytes: size ? parseSize(size) : null,
        caching_policy: policy,
        tiering_policy: tiering,
        compression: codec === volume.compression ? null : codec,
        dedup: (dedup === "on") === volume.dedup ? null : dedup === "on",
        iops_limit: Number(iops),
        snapshot_limit_bytes: parseLimit(snapshots),
      };
      return call("PATCH", volumePath(volume), change);
    },
  );

/** @param {VolumeStatus} volume */
export const deleteVolume = (volume) =>
  ask(
    {
      title: `Delete ${volume.pool}/${volume.name}`,
      text: `Its data cannot be brought back. ${freeing(volume.counting, volume.stats.own_bytes)}${sharing(volume)}`,
      verb: "Delete",
      destroys: true,
      fields: { name: { label: `Type ${volume.name} to confirm` } },
    },
    async ({ name }) => {
      if (name !== volume.name) throw new Error("that is not its name");
      return call("DELETE", volumePath(volume));
    },
  );

/** @param {VolumeStatus} volume */
export const takeSnapshot = ({ pool, name: volume }) =>
  ask({ title: `Snapshot of ${pool}/${volume}`, verb: "Take", fields: { name: { label: "Name" } } }, ({ name }) =>
    call("POST", path`/pools/${pool}/snapshots`, { names: [`${volume}@${name}`] }),
  );

/** @param {SnapshotStatus} it */
export const snapshotName = (it) => `${it.volume}@${it.name}`;

/** @param {SnapshotStatus} it */
export const clone = (it) =>
  ask(
    { title: `Clone ${snapshotName(it)}`, verb: "Clone", fields: { name: { label: "Name of the new volume" } } },
    ({ name }) => call("POST", path`/pools/${it.pool}/clones`, { snapshot: snapshotName(it), name }),
  );

/** @param {SnapshotStatus} it */
export const rollBack = (it) =>
  ask(
    {
      title: `Roll back to ${snapshotName(it)}`,
      text: "What was written since the volume's last snapshot is lost.",
      verb: "Roll back",
      destroys: true,
    },
    () => call("POST", path`/pools/${it.pool}/rollbacks`, { snapshot: snapshotName(it) }),
  );

/** @param {SnapshotStatus} it @param {VolumeStatus | undefined} volume */
export const deleteSnapshot = (it, volume) =>
  ask(
    {
      title: `Delete ${snapshotName(it)}`,
      text: `It cannot be brought back. Its clones stay. ${freeing(it.counting, it.own_bytes)}${sharing(volume)}`,
      verb: "Delete",
      destroys: true,
    },
    () => call("DELETE", path`/pools/${it.pool}/snapshots/${snapshotName(it)}`),
  );

/** @param {VolumeStatus} volume */
export const createExport = ({ pool, name }) =>
  ask(
    {
      title: `Export ${pool}/${name}`,
      verb: "Export",
      fields: {
        names: { label: "Hosts", kind: "list", isOptional: true, hint: HOSTS },
        secret: SECRET,
        key: TLS_KEY,
        tls: { label: "Require TLS", kind: "checkbox", hint: "The export is then not served over iSCSI." },
        any: { label: "Admit any host instead", kind: "checkbox" },
        readOnly: { label: "Read-only", kind: "checkbox" },
      },
    },
    async ({ names, secret, key, tls, any, readOnly }) => {
      if (any ? names || secret || key : !names)
        throw new Error("either name the hosts, or admit any host and give no secret or key");
      const body = {
        volumes: [`${pool}/${name}`],
        hosts: hosts(names, secret, key),
        any_host: Boolean(any),
        read_only: Boolean(readOnly),
        require_tls: Boolean(tls),
      };
      return call("POST", "/exports", body);
    },
  );

/** @param {ExportStatus} it */
export const addHosts = (it) =>
  ask(
    {
      title: "Admit hosts",
      text: it.any_host
        ? "The export admits any host now. From then on it admits only these, and cuts the others off."
        : undefined,
      verb: "Admit",
      fields: { names: { label: "Hosts", kind: "list", hint: HOSTS }, secret: SECRET, key: TLS_KEY },
    },
    ({ names, secret, key }) =>
      call("PATCH", path`/exports/${exportName(it)}`, { add_hosts: hosts(names, secret, key), any_host: false }),
  );

/** @param {ExportStatus} it */
export const toggleTls = (it) =>
  ask(
    it.require_tls
      ? {
          title: "Make TLS optional",
          text: "Its hosts may then connect unencrypted, without their TLS keys.",
          verb: "Allow",
        }
      : {
          title: "Require TLS",
          text: "Hosts that are connected without TLS are cut off.",
          verb: "Require",
          destroys: true,
        },
    () => call("PATCH", path`/exports/${exportName(it)}`, { require_tls: !it.require_tls }),
  );

/** @param {ExportStatus} it */
export const removeHost = (it) =>
  ask(
    {
      title: "Remove a host",
      text: "It is cut off at once.",
      verb: "Remove",
      destroys: true,
      fields: { host: { label: "Host", choices: it.hosts.map(({ name }) => name) } },
    },
    ({ host }) => call("PATCH", path`/exports/${exportName(it)}`, { remove_hosts: [host] }),
  );

/** @param {ExportStatus} it */
export const deleteExport = (it) =>
  ask(
    {
      title: `Delete ${exportName(it)}`,
      text: "Its hosts are cut off at once. The volumes stay.",
      verb: "Delete",
      destroys: true,
    },
    () => call("DELETE", path`/exports/${exportName(it)}`),
  );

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

/** @param {PoolStatus} pool */
export const toggleAnalysis = ({ name, analyzing }) =>
  ask(
    analyzing
      ? { title: `Stop analysing ${name}`, text: "The curve is forgotten.", verb: "Stop" }
      : {
          title: `Analyse ${name}`,
          text: "Its traffic is sampled until you stop this, or the daemon stops.",
          verb: "Start",
        },
    () => call(analyzing ? "DELETE" : "POST", path`/pools/${name}/analysis`),
  );
