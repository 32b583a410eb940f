// Exports, and the hosts that use them.

/** @import { ExportStatus, HostStatus } from "../openapi.js" */
/** @import { View } from "../parts.js" */
import * as forms from "../forms/exports.js";
import { ifStale, orUnknown } from "../known.js";
import { list } from "../list.js";
import { buttons, card, code, heading, lines, note } from "../parts.js";

/** @param {Pick<ExportStatus, "volumes">} it */
const volumesOf = (it) => it.volumes.map(({ volume }) => volume).join(" ");

/** @param {HostStatus} host */
function credentials({ authentication, has_tls_key }) {
  const held = [authentication !== "none" && "a secret", has_tls_key && "a TLS key"].filter(Boolean);
  return held.length > 0 && ` with ${held.join(" and ")}`;
}

/** @param {View} view */
export function hosts(view) {
  const { exports, nvme, nvme_rdma, iscsi } = view.status;
  const listeners = Object.entries({ "NVMe/TCP": nvme, "NVMe/RDMA": nvme_rdma, iSCSI: iscsi });
  const connections = exports.flatMap((it) =>
    it.connected.map((host, place) => ({ ...host, place, to: forms.exportName(it), volumes: it.volumes })),
  );
  return [
    heading("Hosts"),
    card(
      "Exports",
      note(
        listeners
          .flatMap(([protocol, addresses]) => addresses.map((address) => `${protocol} on ${address}`))
          .join(" · "),
      ),
      list(
        {
          name: "exports",
          rows: exports,
          key: (it) => it.serial,
          text: (it) => [it.nqn, it.iqn, volumesOf(it), ...it.hosts.map((host) => host.name)].join(" "),
          orders: { volume: volumesOf, connections: (it) => it.connected.length },
        },
        {
          Volumes: (it) => [
            lines(it.volumes.map(({ lun, volume }) => `${volume} (LUN ${lun})`)),
            it.read_only && note("read-only"),
            ifStale(view.status, it.volumes[0]?.volume.split("/")[0]),
          ],
          Names: (it) => [
            lines([it.nqn, it.iqn].flatMap((name) => (name ? [code(name)] : []))),
            it.require_tls && note("only NVMe/TCP with TLS"),
          ],
          Admits: (it) =>
            it.any_host
              ? "any host"
              : !it.hosts.length
                ? "no host yet"
                : lines(it.hosts.map((host) => [code(host.name), credentials(host)])),
          "": (it) =>
            buttons(view, forms.exportName(it), {
              Connect: () => forms.showConnecting(view.status, it),
              "Admit hosts": () => forms.addHosts(it),
              "Remove host": it.hosts.length > 0 && (() => forms.removeHost(it)),
              "Add volume": () => forms.addVolume(it),
              "Remove volume": it.volumes.length > 1 && (() => forms.removeVolume(it)),
              "Require TLS":
                !it.require_tls && it.hosts.some((host) => host.has_tls_key) && (() => forms.toggleTls(it)),
              "Make TLS optional": it.require_tls && (() => forms.toggleTls(it)),
              Delete: () => forms.deleteExport(it),
            }),
        },
        orUnknown(view.status, "There is no export yet. Export a volume from its row among the volumes."),
      ),
    ),
    card(
      "Connected",
      null,
      list(
        {
          name: "connections",
          rows: connections,
          key: (it) => `${it.to} ${it.place}`,
          text: (it) => `${it.host} ${it.address} ${volumesOf(it)}`,
          orders: { host: (it) => it.host, volume: volumesOf },
        },
        {
          Host: (it) => code(it.host),
          Protocol: (it) => (it.protocol === "nvme" ? `NVMe${it.tls ? " with TLS" : ""}` : "iSCSI"),
          Address: (it) => it.address ?? "–",
          Volumes: (it) => lines(it.volumes.map(({ volume }) => volume)),
        },
        "No host is connected.",
      ),
    ),
  ];
}
