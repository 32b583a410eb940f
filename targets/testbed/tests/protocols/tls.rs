//! What a TLS handshake entitles a connection to.

use std::rc::Rc;

use tierline_nvme::command::{ANY_CONTROLLER, LOG_DISCOVERY, opcode};
use tierline_nvme::identify::DiscoveryRecord;
use tierline_nvme::{Connection, DISCOVERY_NQN, Status};
use tierline_policies::access::{Host, Secret};
use tierline_target::TlsProof;
use tierline_testbed::iscsi::{Initiator, session, stage};
use tierline_testbed::nvme::{Link, command, queues, queues_over, sectors};
use tierline_testbed::{Direct, HOST_NQN, NQN, Node};
use zerocopy::FromBytes;

const OTHER_HOST: &str = "nqn.2026-12.com.example:other";
const REFUSED: Result<u64, Status> = Err(Status::CONNECT_INVALID_HOST);

/// Of [`HOST_NQN`].
fn set_key(node: &Node, key: Option<&str>) {
    node.change_export(|export| export.hosts[0].tls_key = key.map(Secret::new));
}

fn with_key() -> Rc<Node> {
    let node = Node::new();
    set_key(&node, Some("key"));
    node
}

/// As after a handshake of [`HOST_NQN`] for `nqn`.
fn encrypted(node: &Rc<Node>, nqn: &str) -> Direct<Connection> {
    let export = (nqn != DISCOVERY_NQN).then(|| nqn.into());
    let proof = TlsProof { host: HOST_NQN.into(), export, key: Secret::new("key") };
    let plain = Direct::<Connection>::new(node);
    Direct { connection: plain.connection.over_tls(proof), ..plain }
}

fn open(wire: Direct<Connection>) -> Link {
    Link::open(wire, Default::default())
}

fn writes(io: &mut Link) -> bool {
    io.call(sectors(opcode::WRITE, 0, 1), &[1; 512]).is_ok()
}

#[test]
fn connect_must_name_the_host_and_the_export_of_the_handshake() {
    let node = with_key();
    // Even the same key does not make one host the other.
    let other = Host { tls_key: Some(Secret::new("key")), ..Host::named(OTHER_HOST) };
    node.change_export(|export| export.hosts.push(other));
    for (proved, nqn, host) in
        [(NQN, NQN, OTHER_HOST), (DISCOVERY_NQN, NQN, HOST_NQN), (NQN, DISCOVERY_NQN, HOST_NQN)]
    {
        assert_eq!(open(encrypted(&node, proved)).connect(nqn, host, ANY_CONTROLLER, 0), REFUSED);
    }
    assert!(open(encrypted(&node, NQN)).connect(NQN, HOST_NQN, ANY_CONTROLLER, 0).is_ok());
}

#[test]
fn io_queue_uses_tls_exactly_if_its_admin_queue_does() {
    let node = with_key();
    let wire = |has_tls| if has_tls { encrypted(&node, NQN) } else { Direct::new(&node) };
    for has_tls in [true, false] {
        let mut admin = open(wire(has_tls));
        let controller = admin.connect(NQN, HOST_NQN, ANY_CONTROLLER, 0).unwrap() as u16;
        admin.configure(1 | 6 << 16 | 4 << 20);
        assert_eq!(open(wire(!has_tls)).connect(NQN, HOST_NQN, controller, 1), REFUSED);
        assert!(open(wire(has_tls)).connect(NQN, HOST_NQN, controller, 1).is_ok());
    }
}

#[test]
fn replaced_or_removed_key_ends_its_sessions_and_its_handshakes() {
    for key in [Some("new"), None] {
        let node = with_key();
        let (_admin, mut io) = queues_over(|| encrypted(&node, NQN), Default::default(), 1);
        let (mut late, mut discovery) =
            (open(encrypted(&node, NQN)), discovering(encrypted(&node, DISCOVERY_NQN)));
        node.change_export(|export| export.hosts.push(Host::named(OTHER_HOST)));
        assert!(writes(&mut io) && offer(&mut discovery).is_ok());
        set_key(&node, key);
        assert!(!writes(&mut io) && offer(&mut discovery).is_err());
        assert_eq!(late.connect(NQN, HOST_NQN, ANY_CONTROLLER, 0), REFUSED);
    }
}

#[test]
fn requiring_tls_shuts_out_cleartext_over_both_protocols() {
    let node = with_key();
    let (_admin, mut secure) = queues_over(|| encrypted(&node, NQN), Default::default(), 2);
    let ((_admin, mut plain), mut iscsi) = (queues(&node, Default::default()), session(&node, 1, ""));
    let targets = || {
        let mut host = Initiator::new(Direct::<tierline_iscsi::Connection>::new(&node), 2);
        host.begin(stage::END_LOGIN, "SessionType=Discovery").unwrap();
        host.targets()
    };
    assert!(writes(&mut plain) && iscsi.insist(&[0], &[]).is_ok() && !targets().is_empty());

    node.change_export(|export| export.require_tls = true);
    assert!(writes(&mut secure));
    assert!(!writes(&mut plain) && iscsi.call(&[0], &[]).is_err() && targets().is_empty());
    assert_eq!(open(Direct::new(&node)).connect(NQN, HOST_NQN, ANY_CONTROLLER, 0), REFUSED);
    let mut iscsi = Initiator::new(Direct::<tierline_iscsi::Connection>::new(&node), 1);
    assert_eq!(iscsi.begin(stage::END_LOGIN, ""), Err(0x0202));
    assert_eq!(node.directory.borrow().tls_stats().cleartext_refusals, 2);
}

fn discovering(wire: Direct<Connection>) -> Link {
    let mut admin = open(wire);
    admin.connect(DISCOVERY_NQN, HOST_NQN, ANY_CONTROLLER, 0).unwrap();
    admin.configure(1 | 6 << 16 | 4 << 20);
    admin
}

/// The first record's secure channel in TREQ, and its SECTYPE.
fn offer(admin: &mut Link) -> Result<(u8, u8), Status> {
    let dwords = [u32::from(LOG_DISCOVERY) | 255 << 16, 0, 1024];
    let (_, page) = admin.call(command(opcode::GET_LOG_PAGE, 0, dwords, 1024), &[])?;
    Ok((DiscoveryRecord::ref_from_bytes(&page).unwrap().requirements & 0b11, page[768]))
}

#[test]
fn discovery_says_whether_the_host_can_or_must_use_tls() {
    let node = Node::new();
    let mut plain = discovering(Direct::new(&node));
    assert_eq!(offer(&mut plain), Ok((0, 0)));
    set_key(&node, Some("key"));
    assert_eq!(offer(&mut plain), Ok((0, 2)));
    node.change_export(|export| export.require_tls = true);
    assert_eq!(offer(&mut plain), Ok((1, 2)));
    assert_eq!(offer(&mut discovering(encrypted(&node, DISCOVERY_NQN))), Ok((1, 2)));
}
