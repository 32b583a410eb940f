// The changes to pools and their devices.

/** @import { Field, Request } from "../dialog.js" */
/** @import { DeviceStatus, JobStatus, PoolStatus } from "../openapi.js" */
import { call, path } from "../api.js";
import { ask, confirm } from "../dialog.js";
import { linesOf } from "./fields.js";

const SAFE = "a safe one";
const LEVELS = [SAFE, "mirror", "raid5", "raid6", "raid4", "none"];
const PATHS = "Their paths, one on each line. The command tierline doctor lists them.";

/** @type {Field} */
const ERASE = {
  label: "Erase what the devices hold",
  kind: "checkbox",
  flag: "--force",
  hint: "You are shown what that is, and asked again.",
};

/** @param {string} choice */
const level = (choice) => (choice === SAFE ? null : choice);

/** For a request that formats devices. @param {string} erases @param {Request} request */
async function formatting(erases, [method, route, body]) {
  if (!erases) return call(method, route, body);
  confirm({ title: "Erase the devices", verb: "Erase", destroys: true }, [method, route, { ...body, force: true }]);
}

/** @param {string} label @returns {Field} */
const poolKey = (label) => ({ label, kind: "password" });

/** A key that was mistyped would lose the pool. @param {string} key @param {string} again */
function confirmed(key, again) {
  if (key !== again) throw new Error("the two keys differ");
  return key || null;
}

export const createPool = () =>
  ask(
    {
      title: "New pool",
      text: "The devices are formatted.",
      verb: "Create",
      fields: {
        name: { label: "Name" },
        hdd: { label: "HDDs", kind: "list", hint: PATHS },
        raid: { label: "RAID level of the HDDs", choices: LEVELS, flag: "--raid" },
        cache: { label: "SSDs for the cache", kind: "list", isOptional: true },
        key: {
          ...poolKey("Encryption key"),
          isOptional: true,
          hint: "With one, the pool is encrypted, and needs it after each start. Without the key its data is lost.",
        },
        again: { ...poolKey("The key again"), isOptional: true },
        erases: ERASE,
      },
    },
    async ({ name, hdd, raid, cache, key, again, erases }) =>
      formatting(erases, [
        "POST",
        "/pools",
        { name, hdd: linesOf(hdd), cache: linesOf(cache), raid: level(raid), key: confirmed(key, again) },
      ]),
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
export const addGroup = ({ name, groups }) =>
  ask(
    {
      title: `Grow ${name}`,
      text: "The devices are formatted, and join the pool as a RAID group of their own.",
      verb: "Grow",
      fields: {
        hdd: { label: "Devices", kind: "list", hint: PATHS },
        raid: { label: "RAID level", choices: LEVELS, flag: "--raid" },
        tier: { label: "Tier", choices: ["capacity", "performance", "flash"], value: groups[0].tier ?? undefined },
        erases: ERASE,
      },
    },
    ({ hdd, raid, tier, erases }) =>
      formatting(erases, ["POST", path`/pools/${name}/groups`, { hdd: linesOf(hdd), raid: level(raid), tier }]),
  );

/** @param {PoolStatus} pool */
export const addSpare = ({ name }) =>
  ask(
    {
      title: `Add a spare to ${name}`,
      verb: "Add",
      fields: {
        device: { label: "Device" },
        cache: { label: "It is an SSD, for the cache", kind: "checkbox" },
        erases: ERASE,
      },
    },
    ({ device, cache, erases }) =>
      formatting(erases, ["POST", path`/pools/${name}/spares`, { devices: [device], for_cache: Boolean(cache) }]),
  );

/** @param {PoolStatus} pool @param {DeviceStatus} spare */
export const removeSpare = ({ name }, spare) =>
  confirm({ title: `Remove ${spare.name}`, verb: "Remove" }, [
    "POST",
    path`/pools/${name}/spare-removals`,
    { devices: [spare.uuid] },
  ]);

/** @param {PoolStatus} pool @param {DeviceStatus} old */
export const replaceDevice = ({ name }, old) =>
  ask(
    {
      title: `Replace ${old.name}`,
      verb: "Replace",
      fields: { device: { label: "New device", hint: "Its path." }, erases: ERASE },
    },
    ({ device, erases }) =>
      formatting(erases, ["POST", path`/pools/${name}/replacements`, { old: old.uuid, new: device }]),
  );

/** @param {PoolStatus} pool @param {DeviceStatus} device */
export const failDevice = ({ name }, device) =>
  confirm({ title: `Stop using ${device.name}`, verb: "Fail it", destroys: true }, [
    "POST",
    path`/pools/${name}/failures`,
    { devices: [device.uuid] },
  ]);

/** @param {string} pool @param {JobStatus} job @returns {Request | undefined} */
function cancellation(pool, { kind, volume }) {
  /** @type {Partial<Record<JobStatus["kind"], Request>>} */
  const requests = {
    scrub: ["DELETE", path`/pools/${pool}/scrub`],
    tidy: ["DELETE", path`/pools/${pool}/tidy`],
    "group-removal": ["DELETE", path`/pools/${pool}/group-removal`],
    "cache-change": ["DELETE", path`/pools/${pool}/cache-change`],
    "volume-move": ["DELETE", path`/pools/${pool}/move`],
    prepopulation: ["DELETE", path`/pools/${pool}/volumes/${volume}/prepopulation`],
  };
  return requests[kind];
}

/** @param {string} pool @param {JobStatus} job */
export const canCancel = (pool, job) => Boolean(cancellation(pool, job));

/** @param {string} pool @param {JobStatus} job */
export function cancelJob(pool, job) {
  const request = cancellation(pool, job);
  if (request) confirm({ title: `Stop the ${job.kind} of ${pool}`, verb: "Stop" }, request);
}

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
