//! Every kind of reservation against every kind of command, and what hosts read back.

use tierline_nvme::Status;
use tierline_nvme::command::{DEALLOCATE, opcode};
use tierline_nvme::pdu::Digests;
use tierline_testbed::iscsi::{Failed, sectors, session};
use tierline_testbed::{Direct, HOST_IQN, Node, nvme};

/// SCSI's code, and what a registrant and a stranger may do. NVMe numbers them from 1. The holder may do all.
const KINDS: [(u8, &str, &str); 6] =
    [(1, "r", "r"), (3, "", ""), (5, "rw", "r"), (6, "rw", ""), (7, "rw", "r"), (8, "rw", "")];
const RESERVE: u8 = 1;
const PREEMPT: u8 = 4;

/// The right that each needs, its CDB, and how many zeros it sends.
fn scsi_commands() -> Vec<(&'static str, Vec<u8>, usize)> {
    let long = |opcode| vec![opcode, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1];
    let twelve = |opcode| vec![opcode, 0, 0, 0, 0, 0, 0, 0, 0, 1];
    let mut commands = vec![
        ("", vec![0x00], 0),
        ("", vec![0x03, 0, 0, 0, 18], 0),
        ("", vec![0x12, 0, 0, 0, 36], 0),
        ("", vec![0x25], 0),
        ("", sectors(0x5e, 0, 8), 0),
        ("", vec![0xa0, 0, 0, 0, 0, 0, 0, 0, 0, 16], 0),
        ("r", vec![0x1a, 0, 0x3f, 0, 255], 0),
        ("r", vec![0x9e, 0x12, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 24], 0),
        ("w", vec![0x15, 0x10], 0),
        ("w", vec![0x1b], 0),
        ("w", vec![0x35], 0),
        ("w", vec![0x91], 0),
        ("w", vec![0x83], 0),
        ("w", sectors(0x42, 0, 8), 8),
        ("w", long(0x89), 1024),
    ];
    let reads = [
        vec![0x08, 0, 0, 0, 1],
        sectors(0x28, 0, 1),
        sectors(0x2f, 0, 1),
        sectors(0x34, 0, 1),
        twelve(0xa8),
        twelve(0xaf),
    ];
    commands.extend(reads.into_iter().chain([0x88, 0x8f, 0x90].map(long)).map(|cdb| ("r", cdb, 0)));
    let writes = [
        vec![0x0a, 0, 0, 0, 1],
        sectors(0x2a, 0, 1),
        sectors(0x2e, 0, 1),
        sectors(0x41, 0, 1),
        twelve(0xaa),
        twelve(0xae),
    ];
    commands.extend(writes.into_iter().chain([0x8a, 0x8b, 0x8e, 0x93].map(long)).map(|cdb| ("w", cdb, 512)));
    commands
}

#[test]
fn scsi_reservations_allow_each_host_exactly_its_commands() {
    for (kind, registrant, stranger) in KINDS {
        let node = Node::new();
        let mut hosts = [1, 2, 3].map(|isid| session(&node, isid, ""));
        (0..2).for_each(|host| hosts[host].reservation(0, 0, [0, 10 + host as u64]).unwrap());
        hosts[0].reservation(RESERVE, kind, [10, 0]).unwrap();
        for (host, rights) in hosts.iter_mut().zip(["rw", registrant, stranger]) {
            for (right, cdb, len) in scsi_commands() {
                node.operations.take();
                let (outcome, is_allowed) =
                    (host.call(&cdb, &vec![0; len]).map(drop), rights.contains(right));
                assert_eq!(
                    outcome,
                    if is_allowed { Ok(()) } else { Err(Failed::Conflict) },
                    "{kind} {rights:?} {cdb:x?}"
                );
                assert!(is_allowed || node.operations.take().is_empty());
            }
        }
    }
}

#[test]
fn nvme_reservations_allow_each_host_exactly_its_commands_and_bind_iscsi_hosts_too() {
    let commands = [
        ("r", nvme::sectors(opcode::READ, 0, 1), 0),
        ("r", nvme::sectors(opcode::COMPARE, 0, 1), 512),
        ("w", nvme::sectors(opcode::WRITE, 0, 1), 512),
        ("w", nvme::sectors(opcode::WRITE_ZEROES, 0, 1), 0),
        ("w", nvme::command(opcode::FLUSH, 1, [0; 3], 0), 0),
        ("w", nvme::command(opcode::DATASET_MANAGEMENT, 1, [0, DEALLOCATE, 0], 0), 16),
        ("", nvme::command(opcode::RESERVATION_REPORT, 1, [15, 1, 0], 64), 0),
    ];
    for (kind, (_, registrant, stranger)) in (1..).zip(KINDS) {
        let node = Node::new();
        let mut hosts = [1, 2, 3].map(|id| {
            nvme::queues_over(|| Direct::<tierline_nvme::Connection>::new(&node), Digests::default(), id)
        });
        (0..2).for_each(|host| {
            hosts[host].1.reservation(opcode::RESERVATION_REGISTER, 0, [0, 10 + host as u64]).unwrap()
        });
        hosts[0].1.reservation(opcode::RESERVATION_ACQUIRE, kind << 8, [10, 0]).unwrap();
        for ((_, io), rights) in hosts.iter_mut().zip(["rw", registrant, stranger]) {
            for (right, command, len) in commands {
                let wanted = if rights.contains(right) { Ok(()) } else { Err(Status::RESERVATION_CONFLICT) };
                assert_eq!(
                    io.call(command, &vec![0; len]).map(drop),
                    wanted,
                    "{kind} {rights:?} {command:?}"
                );
            }
        }
        assert_eq!(session(&node, 1, "").call(&sectors(0x2a, 0, 1), &[1; 512]), Err(Failed::Conflict));
    }
}

#[test]
fn every_host_reads_back_the_reservation_and_the_full_status() {
    for (kind, ..) in KINDS {
        let (node, is_held_by_all) = (Node::new(), kind >= 7);
        let mut hosts = [1, 2, 3].map(|isid| session(&node, isid, ""));
        (0..2).for_each(|host| hosts[host].reservation(6, 0, [0, 10 + host as u64]).unwrap());
        hosts[1].reservation(RESERVE, kind, [11, 0]).unwrap();
        let key = if is_held_by_all { 0 } else { 11 };
        let descriptor = |isid: u8, holds: bool| {
            let port = format!("{:\0<48}", format!("{HOST_IQN},i,0x{isid:012x}"));
            let held = if holds { [1, kind] } else { [0, 0] };
            [
                &u64::from(9 + isid).to_be_bytes()[..],
                &[0; 4],
                &held,
                &[0, 0, 0, 0, 0, 1, 0, 0, 0, 52, 0x45, 0, 0, 48],
                port.as_bytes(),
            ]
            .concat()
        };
        for host in &mut hosts {
            let mut report = |action| host.call(&[0x5e, action, 0, 0, 0, 0, 0, 4, 0], &[]).unwrap();
            assert_eq!(
                report(1),
                [0, 0, 0, 2, 0, 0, 0, 16, 0, 0, 0, 0, 0, 0, 0, key, 0, 0, 0, 0, 0, kind, 0, 0]
            );
            assert_eq!(
                report(3),
                [vec![0, 0, 0, 2, 0, 0, 0, 152], descriptor(1, is_held_by_all), descriptor(2, true)].concat()
            );
        }
    }
}

#[test]
fn write_that_a_host_began_before_it_was_preempted_never_lands() {
    let node = Node::new();
    let [mut winner, mut loser] = [1, 2].map(|isid| session(&node, isid, ""));
    winner
        .reservation(0, 0, [0, 1])
        .and(loser.reservation(0, 0, [0, 2]))
        .and(loser.reservation(RESERVE, 5, [2, 0]))
        .unwrap();
    let command = loser.command(&sectors(0x2a, 0, 1), 0xa0, 512);
    loser.send(command, &[]);
    winner.reservation(PREEMPT, 5, [1, 2]).unwrap();
    assert_eq!(loser.outcome(&[1; 512]), Err(Failed::Aborted));
    let outcomes = [(); 2].map(|()| loser.call(&sectors(0x2a, 0, 1), &[1; 512]));
    assert_eq!((outcomes, node.sample(0)), ([Err(Failed::Check(6, 0x2a05)), Err(Failed::Conflict)], [0]));
}

#[test]
fn reserve_6_works_beside_compare_and_write_and_ends_with_its_session() {
    let node = Node::new();
    let [mut holder, mut other] = [1, 2].map(|isid| session(&node, isid, ""));
    let swap = |host: &mut tierline_testbed::iscsi::Initiator, old, new| {
        host.call(&[0x89, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1], &[[old; 512], [new; 512]].concat())
            .map(drop)
    };
    holder.call(&[0x16], &[]).unwrap();
    assert_eq!((swap(&mut holder, 0, 1), swap(&mut other, 1, 2)), (Ok(()), Err(Failed::Conflict)));
    drop(holder);
    assert_eq!((swap(&mut other, 0, 3), swap(&mut other, 1, 2)), (Err(Failed::Check(0xe, 0x1d00)), Ok(())));
    assert_eq!(node.sample(0), [2]);
}

#[test]
fn read_only_export_refuses_every_change() {
    let node = Node::new();
    node.directory.borrow_mut().withdraw("1");
    node.change_export(|export| export.read_only = true);
    let mut host = session(&node, 1, "");
    for (right, cdb, len) in scsi_commands() {
        let wanted = if right == "w" && len > 0 { Err(Failed::Check(7, 0x2700)) } else { Ok(()) };
        assert_eq!(host.call(&cdb, &vec![0; len]).map(drop), wanted, "{cdb:x?}");
    }
    assert_eq!(host.call(&[0x1a, 0, 0x3f, 0, 4], &[]).unwrap()[2] & 0x80, 0x80);
}
