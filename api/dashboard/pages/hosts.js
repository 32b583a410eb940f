// Exports, and the hosts that use them.

/** @import { HostStatus } from "../openapi.js" */
/** @import { View } from "../parts.js" */
import { addHosts, deleteExport, exportName, removeHost, toggleTls } from "../forms.js";
import { buttons, card, code, heading, lines, note, table } from "../parts.js";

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
    it.connected.map((host, place) => ({ ...host, place, to: exportName(it), volumes: it.volumes })),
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
      table(
        exports,
        (it) => it.serial,
        {
          Volumes: (it) => [
            lines(it.volumes.map(({ lun, volume }) => `${volume} (LUN ${lun})`)),
            it.read_only && note("read-only"),
          ],
          Names: (it) => [
            lines([it.nqn, it.iqn].flatMap((name) => (name ? [code(name)] : []))),
            it.require_tls && note("only NVMe/TCP with TLS"),
          ],
          Admits: (it) =>
            it.any_host ? "any host" : lines(it.hosts.map((host) => [code(host.name), credentials(host)])),
          "": (it) =>
            buttons(view, exportName(it), {
              "Admit hosts": () => addHosts(it),
              "Remove host": it.hosts.length > 0 && (() => removeHost(it)),
              "Require TLS": !it.require_tls && it.hosts.some((host) => host.has_tls_key) && (() => toggleTls(it)),
              "Make TLS optional": it.require_tls && (() => toggleTls(it)),
              Delete: () => deleteExport(it),
            }),
        },
        "There is no export yet. Export a volume from its row among the volumes.",
      ),
    ),
    card(
      "Connected",
      null,
      table(
        connections,
        (it) => `${it.to} ${it.place}`,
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
