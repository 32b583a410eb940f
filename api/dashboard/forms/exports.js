// The changes to exports.

/** @import { Field } from "../dialog.js" */
/** @import { ExportStatus, Status } from "../openapi.js" */
import { call, path } from "../api.js";
import { ask, confirm } from "../dialog.js";
import { code, lines } from "../parts.js";
import { linesOf } from "./fields.js";

const HOSTS = "Their NQNs and IQNs, one on each line.";

/** @type {Record<"secret" | "target" | "key", Field>} */
const CREDENTIALS = {
  secret: {
    label: "Secret",
    kind: "password",
    isOptional: true,
    hint: "A CHAP secret or DH-HMAC-CHAP key that they must prove, if any.",
  },
  target: {
    label: "Target secret",
    kind: "password",
    isOptional: true,
    hint: "One that we prove to them, if they ask.",
  },
  key: {
    label: "TLS key",
    kind: "password",
    isOptional: true,
    flag: "--tls-key-file",
    hint: "For NVMe/TCP over TLS. The command tierline generate tls-key makes one.",
  },
};

/** @param {Record<"names" | keyof CREDENTIALS, string>} values */
const hosts = ({ names, secret, target, key }) =>
  linesOf(names).map((name) => ({
    name,
    secret: secret || undefined,
    target_secret: target || undefined,
    tls_key: key || undefined,
  }));

/** @param {ExportStatus} it */
export const exportName = (it) => it.nqn ?? it.iqn ?? it.serial;

/** @param {ExportStatus} it @param {object} body */
const change = (it, body) => call("PATCH", path`/exports/${exportName(it)}`, body);

/** @param {string} volume A volume or a snapshot, with its pool. */
export const createExport = (volume) =>
  ask(
    {
      title: `Export ${volume}`,
      verb: "Export",
      fields: {
        names: { label: "Hosts", kind: "list", isOptional: true, hint: `${HOSTS} You can also admit them later.` },
        ...CREDENTIALS,
        tls: { label: "Require TLS", kind: "checkbox", hint: "The export is then not served over iSCSI." },
        any: { label: "Admit any host instead", kind: "checkbox" },
        readOnly: { label: "Read-only", kind: "checkbox" },
        nqn: {
          label: "NQN",
          isOptional: true,
          flag: "--nqn",
          hint: "With neither name, both are made from the volume's.",
        },
        iqn: { label: "IQN", isOptional: true, flag: "--iqn" },
      },
    },
    async (values) => {
      const { names, secret, target, key, tls, any, readOnly, nqn, iqn } = values;
      if (any && names) throw new Error("either name the hosts, or admit any host");
      if (!names && (secret || target || key)) throw new Error("name the hosts that have those secrets");
      return call("POST", "/exports", {
        volumes: [volume],
        hosts: hosts(values),
        any_host: Boolean(any),
        no_hosts: !any && !names,
        read_only: Boolean(readOnly),
        require_tls: Boolean(tls),
        nqn: nqn || null,
        iqn: iqn || null,
      });
    },
  );

/** @param {ExportStatus} it */
export const addHosts = (it) =>
  ask(
    {
      title: "Admit hosts",
      text: it.any_host
        ? "The export admits any host now. From then on it admits only these, and cuts the others off."
        : "A host that it has already gets the secrets that you give, and keeps the others.",
      verb: "Admit",
      fields: { names: { label: "Hosts", kind: "list", hint: HOSTS }, ...CREDENTIALS },
    },
    (values) => change(it, { add_hosts: hosts(values), any_host: false }),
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
    () => change(it, { require_tls: !it.require_tls }),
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
    ({ host }) => change(it, { remove_hosts: [host] }),
  );

/** @param {ExportStatus} it */
export const addVolume = (it) =>
  ask(
    {
      title: "Add a volume",
      verb: "Add",
      fields: { volume: { label: "Volume", hint: "As pool/volume, of the same pool as the others." } },
    },
    ({ volume }) => change(it, { add_volumes: [volume] }),
  );

/** @param {ExportStatus} it */
export const removeVolume = (it) =>
  ask(
    {
      title: "Remove a volume",
      text: "The hosts lose it at once. Its data stays.",
      verb: "Remove",
      destroys: true,
      fields: { volume: { label: "Volume", choices: it.volumes.map(({ volume }) => volume) } },
    },
    ({ volume }) => change(it, { remove_volumes: [volume] }),
  );

/** @param {ExportStatus} it */
export const deleteExport = (it) =>
  confirm({ title: `Delete ${exportName(it)}`, text: "The volumes stay.", verb: "Delete", destroys: true }, [
    "DELETE",
    path`/exports/${exportName(it)}`,
  ]);

/** An export's name may have any character. @param {string} word */
const quoted = (word) => (/^[\w.:-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`);

/** @param {Status} status @param {ExportStatus} it */
export function showConnecting(status, it) {
  /** A listener on every address is reached where this page is. @param {string} listener */
  const reachable = (listener) => {
    const [, host, port] = /^(.*):(\d+)$/.exec(status.advertised?.[listener] ?? listener) ?? [];
    return [["0.0.0.0", "[::]"].includes(host) ? location.hostname : host, port];
  };
  /** @param {string} transport @param {string[]} listeners */
  const nvme = (transport, listeners) =>
    listeners.map(reachable).map(([host, port]) => {
      const address = host.replace(/^\[|\]$/g, "");
      return `nvme connect -t ${transport} -a ${address} -s ${port} -n ${quoted(it.nqn ?? "")}${it.require_tls ? " --tls" : ""}`;
    });
  const iscsi = status.iscsi.map(reachable).map(([host, port]) => {
    const portal = quoted(`${host}:${port}`);
    return `iscsiadm -m discovery -t sendtargets -p ${portal} && iscsiadm -m node -T ${quoted(it.iqn ?? "")} -p ${portal} --login`;
  });
  const commands = [
    ...(it.nqn ? [...nvme("tcp", status.nvme), ...nvme("rdma", it.require_tls ? [] : status.nvme_rdma)] : []),
    ...(it.iqn && !it.require_tls ? iscsi : []),
  ];
  ask({
    title: `Connect to ${exportName(it)}`,
    text: "On a Linux host, run those of one protocol. A host that has a secret must give that too.",
    content: lines(commands.map(code)),
  });
}
