//! NVMe/TCP over TLS, with OpenSSL as the client. tests/interop/tools.sh has SPDK's host, and SHA-384.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use openssl::ssl::{Ssl, SslContext, SslContextBuilder, SslMethod, SslStream, SslVersion};
use tierline_nvme::command::{ANY_CONTROLLER, opcode};
use tierline_nvme::tls::{Identity, Key};
use tierline_nvme::{DISCOVERY_NQN, Status};
use tierline_policies::access::Secret;
use tierline_testbed::nvme::{KEYS, Link, queues_over, sectors};
use tierline_testbed::{HOST_IQN, HOST_NQN, Wire, tcp};

use crate::harness::{MIB, NQN, Site, eventually, has_spdk_target};

/// The bytes 0 to 31.
const KEY: &str = "NVMeTLSkey-1:01:AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh+KfiaR:";

/// An identity, and the key of its handshake.
type Psk = (String, Vec<u8>);

fn psk(key: &str, host: &str, nqn: &str) -> Psk {
    let (identity, key) = (format!("NVMe0R01 {host} {nqn}"), Key::parse(&Secret::new(key)).unwrap());
    let key = Identity::parse(identity.as_bytes()).unwrap().handshake_keys(&key).remove(0);
    (identity, key)
}

fn client((identity, key): Psk) -> SslContextBuilder {
    let mut context = SslContext::builder(SslMethod::tls_client()).unwrap();
    context.set_psk_client_callback(move |_, _, mut identity_out, mut key_out| {
        identity_out.write_all(identity.as_bytes()).and(key_out.write_all(&key)).unwrap();
        Ok(key.len())
    });
    context
}

struct Tls(SslStream<TcpStream>);

fn handshake(address: SocketAddr, client: SslContextBuilder) -> Option<Tls> {
    Ssl::new(&client.build()).unwrap().connect(tcp(address)).ok().map(Tls)
}

impl Wire for Tls {
    fn send(&mut self, bytes: &[u8]) {
        // `receive` shows that the target has hung up.
        let _ = self.0.write_all(bytes);
    }

    fn receive(&mut self) -> Vec<u8> {
        let mut bytes = [0; 16 << 10];
        let len = self.0.read(&mut bytes).unwrap_or(0);
        bytes[..len].into()
    }
}

fn queues(site: &Site, key: &str) -> (Link<Tls>, Link<Tls>) {
    let address = site.target().address;
    queues_over(|| handshake(address, client(psk(key, HOST_NQN, NQN))).unwrap(), Default::default(), 1)
}

fn writes(io: &mut Link<impl Wire>) -> bool {
    io.call(sectors(opcode::WRITE, 0, 1), &[1; 512]).is_ok()
}

/// [`HOST_NQN`] has [`KEY`], from a file as Notepad saves it.
fn with_key() -> Option<Site> {
    if has_spdk_target() {
        eprintln!("skipped: SPDK's NVMe target gets no TLS keys");
        return None;
    }
    let site = Site::exporting(256 * MIB);
    std::fs::write(site.path("psk"), format!("\u{feff}\r\n{KEY}\r\n\r\n")).unwrap();
    site.run(&format!("export add-host tank/db {HOST_NQN} --restrict --tls-key-file psk"));
    Some(site)
}

#[test]
fn required_tls_carries_data_after_a_restart_and_no_output_has_the_key() {
    let Some(mut site) = with_key() else { return };
    site.run("export set tank/db --tls required");
    site.signal(rustix::process::Signal::KILL);
    site.start("--log debug");
    let (_admin, mut io) = queues(&site, KEY);
    let data: Vec<u8> = std::iter::repeat_with(|| fastrand::u8(..)).take(MIB as usize).collect();
    for (first, piece) in (0..).step_by(32).zip(data.chunks(16 << 10)) {
        io.call(sectors(opcode::WRITE, first, 32), piece).unwrap();
    }
    // More than the sockets hold, so that records have to wait for room.
    let reads = [(); 24].map(|()| io.capsule(sectors(opcode::READ, 0, 2048), &[]));
    io.wire.send(&reads.concat());
    let mut plain = Link::open(tcp(site.target().address), Default::default());
    assert_eq!(plain.connect(NQN, HOST_NQN, ANY_CONTROLLER, 0), Err(Status::CONNECT_INVALID_HOST));
    site.logs("the export requires TLS", 1);
    let metrics = site.documented_metrics();
    assert!(reads.iter().all(|_| io.outcome().unwrap().1 == data));

    for figure in
        ["sessions 1", "connections_total 2", "failed_handshakes_total 0", "cleartext_refusals_total 1"]
    {
        assert!(metrics.contains(&format!("\ntierline_tls_{figure}\n")), "{figure}");
    }
    let export = site.status().exports.remove(0);
    assert!(export.require_tls && export.hosts[0].has_tls_key && export.connected[0].tls);
    let shown =
        [site.run("status"), site.run("status --json"), site.run("events"), metrics, site.log()].concat();
    assert!(shown.contains("TLS only") && shown.contains("(TLS key)") && !shown.contains(&KEY[16..40]));
}

#[test]
fn each_identity_version_derivation_and_group_connects() {
    let Some(site) = with_key() else { return };
    let address = site.target().address;
    // What libnvme derives: by the standard, and then with `--compat`. Where `openssl.cnf` leaves ffdhe3072 out,
    // the target asks for another hello.
    for (version, digest, key, groups) in [
        (0, "", "dfbcb3214e21cdbf716410dd6f97338d1eeb704a99e01385d769efb8ed52aacc", "ffdhe3072:P-256"),
        (
            1,
            " ZZHsOxm4Cco+15Ik4bxbYWuugm53MfmaoTlOG4gUjQI=",
            "9b64de99318b59f3da4c4fdebe9f5287da2dead0b7268bd764283c45aae2f3ba",
            "P-384",
        ),
        (0, "", "73d5bdaf41ec9b25f9caaae5af485bb9e4add75ecbcc38c25d7ab758221117a0", "X25519"),
        (
            1,
            " fk5BEaUX5cy7r+VYAh3WcRwL+ROXOGkXKMbkM+v5VlE=",
            "23d35a689b355a4f5757db384227a8230639df0cac86c8519cca7a8936afd71f",
            "P-256",
        ),
    ] {
        let key = (0..64).step_by(2).map(|at| u8::from_str_radix(&key[at..][..2], 16).unwrap()).collect();
        let mut client = client((format!("NVMe{version}R01 {HOST_NQN} {NQN}{digest}"), key));
        client.set_groups_list(groups).unwrap();
        let mut admin = Link::open(handshake(address, client).expect(groups), Default::default());
        assert!(admin.connect(NQN, HOST_NQN, ANY_CONTROLLER, 0).is_ok());
    }
}

#[test]
fn discovery_takes_the_key_of_any_export_of_the_host() {
    let Some(site) = with_key() else { return };
    let (second, address) = (site.run("generate tls-key"), site.target().address);
    std::fs::write(site.path("second"), &second).unwrap();
    site.run("volume create tank/log --size 1MiB");
    site.run(&format!("export create tank/log --host {HOST_NQN} --tls-key-file second --tls required"));
    assert_eq!(site.status().exports[1].iqn, None);
    for key in [KEY, &second] {
        let wire = handshake(address, client(psk(key, HOST_NQN, DISCOVERY_NQN))).unwrap();
        assert!(
            Link::open(wire, Default::default()).connect(DISCOVERY_NQN, HOST_NQN, ANY_CONTROLLER, 0).is_ok()
        );
    }
    assert!(handshake(address, client(psk(&second, HOST_NQN, NQN))).is_none());
}

#[test]
fn bad_handshake_or_record_is_refused_and_logged_and_harms_no_other_host() {
    let Some(site) = with_key() else { return };
    let ((_admin, mut io), address) = (queues(&site, KEY), site.target().address);
    let good = psk(KEY, HOST_NQN, NQN);
    let mut outdated = client(good.clone());
    outdated.set_max_proto_version(Some(SslVersion::TLS1_2)).unwrap();
    let mut other_suite = client(good.clone());
    other_suite.set_ciphersuites("TLS_CHACHA20_POLY1305_SHA256").unwrap();
    for (client, reason, times) in [
        (client((good.0.clone(), vec![1; 32])), "its TLS key is wrong", 1),
        (client((format!("NVMe1R01 {HOST_NQN} {NQN} AAAA"), good.1.clone())), "its TLS key is wrong", 2),
        (client(psk(KEY, "nqn.2026-12.com.example:other", NQN)), "it has no such TLS key here", 1),
        (client(psk(KEY, HOST_NQN, "nqn.2026-12.com.example:none")), "there is no such export", 1),
        (client(("Client_identity".into(), good.1.clone())), "it offers no TLS identity", 1),
        (outdated, "it offers no pre-shared key for TLS 1.3", 1),
        (other_suite, "it offers no pre-shared key for TLS 1.3", 2),
    ] {
        assert!(handshake(address, client).is_none(), "{reason}");
        site.logs(reason, times);
    }
    // Records that go on and on with a hello of 128 KiB.
    let record = [&[22, 3, 1, 0x10, 0, 1, 2, 0, 0][..], &[0; 4092]].concat();
    for (bytes, reason) in [(record.repeat(10), "has more than 32768 bytes"), (vec![22, 3], "broke off")] {
        tcp(address).send(&bytes);
        site.logs(reason, 1);
    }
    eventually(|| (site.status().tls.failed_handshakes == 9).then_some(()));

    let (_admin, mut damaged) = queues(&site, KEY);
    damaged.wire.0.get_mut().send(&[&[23, 3, 3, 0, 64][..], &[7; 64]].concat());
    assert!(!writes(&mut damaged) && writes(&mut io));
    site.logs("bad record mac", 1);
}

#[test]
fn hosts_move_to_tls_and_to_a_new_key_and_the_old_sessions_are_cut_off() {
    let Some(site) = with_key() else { return };
    let ((_plain_admin, mut plain), (_admin, mut old)) = (site.queues(2), queues(&site, KEY));
    assert!(writes(&mut plain) && writes(&mut old));
    site.run("export set tank/db --tls required");
    assert!(!writes(&mut plain) && writes(&mut old));

    let key = site.run("generate tls-key");
    std::fs::write(site.path("psk"), &key).unwrap();
    site.run(&format!("export add-host tank/db {HOST_NQN} --tls-key-file psk"));
    assert!(!writes(&mut old));
    assert!(handshake(site.target().address, client(psk(KEY, HOST_NQN, NQN))).is_none());
    let (_admin, mut new) = queues(&site, &key);

    // A secret and a key leave each other alone, and the host then needs both.
    std::fs::write(site.path("secret"), KEYS[0]).unwrap();
    site.run(&format!("export add-host tank/db {HOST_NQN} --secret-file secret"));
    site.run(&format!("export add-host tank/db {HOST_NQN} --tls-key-file psk"));
    assert!(writes(&mut new));
    let wire = handshake(site.target().address, client(psk(&key, HOST_NQN, NQN))).unwrap();
    let mut admin = Link::open(wire, Default::default());
    assert_eq!(admin.connect(NQN, HOST_NQN, ANY_CONTROLLER, 0).unwrap() >> 17, 1);
    let reply = admin.reply_to_challenge(KEYS[0]);
    assert_eq!(admin.converse(&reply)[..2], tierline_nvme::authentication::message::CONTROLLER_SUCCESS);
}

#[test]
fn export_that_requires_tls_takes_no_host_that_could_not_use_it() {
    let Some(site) = with_key() else { return };
    std::fs::write(site.path("damaged"), KEY.replace("AAEC", "AAED")).unwrap();
    site.run("volume create tank/log --size 1MiB");
    site.run(&format!("export add-host tank/db {HOST_IQN}"));
    site.refuses("export set tank/db --tls required", &format!("cannot have the host {HOST_IQN}"));
    site.run(&format!("export remove-host tank/db {HOST_IQN}"));
    site.run("export set tank/db --tls required");
    for (words, reason) in [
        ("add-host tank/db iqn.2026-12.com.example:a", "iSCSI has no TLS"),
        ("add-host tank/db iqn.2026-12.com.example:a --tls-key-file psk", "takes no TLS key"),
        ("add-host tank/db nqn.2026-12.com.example:a", "needs a key"),
        ("add-host tank/db nqn.2026-12.com.example:a --tls-key-file damaged", "checksum"),
        ("add-host tank/db nqn.2026-12.com.example:a --tls-key-file - --secret-file -", "file of its own"),
        ("create tank/log --any-host --tls required", "names its hosts"),
        ("create tank/log --any-host --iqn iqn.2026-12.com.example:log --tls required", "takes no --iqn"),
    ] {
        site.refuses(&format!("export {words}"), reason);
    }
}

#[cfg(feature = "spdk")]
#[test]
fn spdks_target_never_serves_an_export_that_requires_tls() {
    let mut site = Site::new();
    site.sparse("hdd", 256 * MIB);
    std::fs::write(site.path("psk"), KEY).unwrap();
    site.start("--runtime uring");
    site.export("--hdd hdd");
    let add_host = format!("export add-host tank/db {HOST_NQN} --restrict --tls-key-file psk");
    site.run(&add_host);
    site.run("export set tank/db --tls required");
    site.signal(rustix::process::Signal::TERM);

    site.start("--runtime spdk --nvme-target spdk");
    let connect = || {
        Link::open(tcp(site.target().address), Default::default()).connect(NQN, HOST_NQN, ANY_CONTROLLER, 0)
    };
    assert!(connect().is_err());
    assert!(site.run("status --json").contains("export_unserved") && site.log().contains("TLS needs"));
    site.run("export set tank/db --tls optional");
    assert!(connect().is_ok());
    site.refuses("export set tank/db --tls required", "TLS needs tierline's own NVMe target");
    site.refuses(&add_host, "TLS needs tierline's own NVMe target");
}
