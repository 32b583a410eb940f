//! Feeds any bytes to a parser and to all that is behind it. The target must not panic, must not reach
//! outside a volume, and must answer with sound PDUs. The first byte picks the state to start from.

use std::rc::Rc;

use futures::FutureExt;
use tierline_iscsi::text::{Pairs, Text};
use tierline_nvme::command::ANY_CONTROLLER;
use tierline_policies::access::Secret;
use tierline_reactor::Payload;
use tierline_scsi::{Port, Task, Transfer};
use tierline_target::{Applicant, Connection, Protocol};

use crate::iscsi::{Initiator, session, stage};
use crate::nvme::{KEYS, Link, queues};
use crate::{Direct, HOST_IQN, HOST_NQN, IQN, NQN, Node, Wire};

fn require_secrets(node: &Node) {
    node.change_export(|export| {
        for host in &mut export.hosts {
            [host.secret, host.target_secret] = KEYS.map(|key| Some(Secret::new(key)));
        }
    });
}

/// Sends `bytes` in parts, and lets work be done between them.
fn feed<C: Connection>(wire: &mut Direct<C>, choice: u8, bytes: &[u8]) {
    for part in bytes.chunks([usize::MAX, 7, 48, 72][usize::from(choice >> 6)]) {
        wire.send(part);
        wire.work();
    }
}

pub fn nvme_pdus(input: &[u8]) {
    let Some((&choice, bytes)) = input.split_first() else { return };
    let (node, digests) =
        (Node::new(), tierline_nvme::pdu::Digests { header: false, data: choice & 0x20 != 0 });
    let (admin, io) = queues(&node, digests);
    let mut other =
        if choice & 7 == 0 { Link::new(Direct::new(&node)) } else { Link::open(Direct::new(&node), digests) };
    let is_stranger = choice & 7 == 2;
    if is_stranger {
        require_secrets(&node);
        other.connect(NQN, HOST_NQN, ANY_CONTROLLER, 0).unwrap();
    }
    let link = &mut [other, admin, io][[0, 0, 0, 1, 1, 2, 2, 2][usize::from(choice & 7)]];
    feed(&mut link.wire, choice, bytes);
    link.send(&[]);
    assert!(!is_stranger || !link.wire.connection.is_logged_in() && node.operations.borrow().is_empty());
}

pub fn iscsi_pdus(input: &[u8]) {
    let Some((&choice, bytes)) = input.split_first() else { return };
    let node = Node::new();
    let mut host: Initiator = Initiator::new(Direct::new(&node), 1);
    host.sequence = u32::MAX;
    match choice & 7 {
        0 => {}
        1 => _ = host.begin(stage::END_LOGIN, "SessionType=Discovery").unwrap(),
        2 => host = host.logged_in("DataDigest=CRC32C ImmediateData=No"),
        3 | 4 => {
            host = host.logged_in(
                "InitialR2T=No MaxBurstLength=1024 FirstBurstLength=512 MaxRecvDataSegmentLength=512",
            )
        }
        _ => host = host.logged_in(""),
    }
    feed(&mut host.wire, choice, bytes);
    // A login may turn digests on, which this host would not know of.
    while choice & 7 != 0 && host.answer().is_some() {}
}

/// A line feed starts the next request.
pub fn login_text(input: &[u8]) {
    let Some((&choice, bytes)) = input.split_first() else { return };
    if let Ok(pairs) = Pairs::parse(bytes) {
        let mut text = Text::default();
        pairs.0.iter().for_each(|(key, value)| text.add(key, value));
        assert_eq!(Pairs::parse(&text.0), Ok(pairs));
    }
    let (node, has_secrets) = (Node::new(), choice & 4 != 0);
    let mut host: Initiator = Initiator::new(Direct::new(&node), 1);
    if has_secrets {
        require_secrets(&node);
    }
    match choice & 3 {
        0 => {}
        1 if has_secrets => _ = host.challenge("7,5"),
        _ => _ = host.begin(stage::SECURITY, "").unwrap(),
    }
    for (number, text) in bytes.split(|byte| *byte == b'\n').enumerate() {
        let stages = [
            stage::SECURITY,
            stage::END_SECURITY,
            0x04,
            stage::END_LOGIN,
            0x40,
            0x83,
            0x44,
            stage::END_LOGIN,
        ];
        host.send(host.login_request(stages[(usize::from(choice >> 5) + number) % 8]), text);
        if host.answer().is_none() || host.wire.connection.is_logged_in() {
            break;
        }
    }
    assert!(!has_secrets || node.directory.borrow().sessions("1").is_empty());
}

/// Each command is a byte that picks a port and a unit, a CDB, and data with its length before it.
pub fn cdbs(mut input: &[u8]) {
    let node = Node::new();
    node.change_export(|export| export.units.push(Node::unit(1)));
    let (_bystander, ports) = (session(&node, 9, ""), [port(&node, 1), port(&node, 2)]);
    while let Some((&[choice, ref cdb @ .., len], rest)) = input.split_first_chunk::<18>() {
        let data;
        (data, input) = rest.split_at(rest.len().min(len.into()));
        let offered = [data.len(), 512, 1024, 4096][usize::from(choice >> 6)];
        let mut task =
            Task::new(&ports[usize::from(choice & 1)], u64::from(choice >> 1 & 3) << 48, *cdb, offered);
        if let Transfer::Out(wanted) = task.transfer {
            let mut padded = data.to_vec();
            padded.resize(wanted.min(offered), 0);
            task.payload = Payload::copy_of(task.offset, &padded);
        }
        task.execute(&*node).now_or_never().unwrap();
        let limit = if let Transfer::In(limit) = task.transfer { limit } else { 0 };
        assert!(task.payload.bytes().len() <= limit && task.sense_data().len() <= 252);
    }
}

fn port(node: &Node, isid: u8) -> Rc<Port> {
    let (port, peer) = (format!("{HOST_IQN},i,0x{isid:012x}"), ([127, 0, 0, 1], 2).into());
    let applicant = Applicant {
        protocol: Protocol::Iscsi,
        export: Some(IQN.into()),
        host: HOST_IQN.into(),
        port,
        peer,
        tls: None,
    };
    Port::new(node.directory.borrow_mut().admit(applicant, None).unwrap().session)
}
