//! iSCSI's full feature phase, as bytes in and bytes out.

use tierline_iscsi::COMMANDS_MAX;
use tierline_iscsi::pdu::{Header, NO_TAG, flag, opcode};
use tierline_target::Connection;
use tierline_testbed::iscsi::{Failed, Initiator, sectors, session};
use tierline_testbed::{Node, Operation, Wire};

const READ: u8 = 0x28;
const WRITE: u8 = 0x2a;
const DIGESTS: &str = "HeaderDigest=CRC32C DataDigest=CRC32C";

fn start_write(host: &mut Initiator, first: u32, data: &[u8]) -> Header {
    let command = host.command(&sectors(WRITE, first, 1), flag::FINAL | flag::WRITE, 512);
    host.send(command, data);
    command
}

fn manage(host: &mut Initiator, function: u8, victim: &Header) {
    let (lun, sequence) = (victim.lun, host.sequence.into());
    let request = Header {
        opcode: opcode::MANAGE | opcode::IMMEDIATE,
        flags: flag::FINAL | function,
        lun,
        sequence,
        ..Header::default()
    };
    host.send(Header { transfer: victim.task, window_end: victim.sequence, ..request }, &[]);
}

fn kinds_and_responses(host: &mut Initiator) -> Vec<(u8, u8)> {
    std::iter::from_fn(|| host.answer()).map(|(header, _)| (header.kind(), header.response)).collect()
}

#[test]
fn write_split_any_way_between_immediate_unsolicited_and_solicited_data_has_no_residual() {
    let data: Vec<u8> = (0..40_960u32).map(|index| (index % 251) as u8).collect();
    for (immediate, unasked, step) in
        [(0, 0, 1), (1024, 1024, 7), (1001, 16_384, 4099), (0, 16_384, 1), (16_384, 16_384, 100)]
    {
        let terms = "InitialR2T=No FirstBurstLength=16384 MaxBurstLength=20480 MaxRecvDataSegmentLength=1500";
        let mut host = session(&Node::new(), 1, &format!("{DIGESTS} {terms}"));
        host.wire.step = step;
        let last = if immediate == unasked { flag::FINAL } else { 0 };
        let command = host.command(&sectors(WRITE, 3, 80), last | flag::WRITE, data.len());
        host.send(command, &data[..immediate]);
        host.send_burst(&command, &data, immediate..unasked);
        host.outcome(&data).unwrap();
        assert_eq!((host.ending.flags, host.ending.count.get()), (flag::FINAL, 0));
        assert_eq!(host.call(&sectors(READ, 3, 80), &[]).unwrap(), data);
    }
}

#[test]
fn residuals_are_exact() {
    let node = Node::new();
    let mut host = session(&node, 1, "");
    for (cdb, direction, expected, residual, moved) in [
        (sectors(READ, 0, 2), flag::READ, 1500, (flag::UNDERFLOW, 476), 1024),
        (sectors(READ, 0, 2), flag::READ, 1000, (flag::OVERFLOW, 24), 1000),
        (vec![0x12, 0, 0, 0, 255], flag::READ, 255, (flag::UNDERFLOW, 159), 96),
        (sectors(WRITE, 0, 1), flag::WRITE, 1024, (flag::UNDERFLOW, 512), 0),
        (sectors(WRITE, 2, 2), flag::WRITE, 512, (flag::OVERFLOW, 512), 0),
    ] {
        let command = host.command(&cdb, flag::FINAL | direction, expected);
        host.send(command, &[]);
        assert_eq!(host.outcome(&[1; 1024]).unwrap().len(), moved);
        assert_eq!(
            (host.ending.flags & (flag::OVERFLOW | flag::UNDERFLOW), host.ending.count.get()),
            residual
        );
    }
    assert_eq!(node.sample(0), [1, 0, 1, 0]);
}

#[test]
fn damaged_or_misplaced_data_is_never_written() {
    let node = Node::new();
    for (place, answers) in [(20, vec![]), (200, vec![(opcode::REJECT, 2)])] {
        let mut host = session(&node, 1, DIGESTS);
        let command = host.command(&sectors(WRITE, 0, 1), flag::FINAL | flag::WRITE, 512);
        let mut bytes = host.encode(command, &[9; 512]);
        bytes[place] ^= 1;
        host.wire.send(&bytes);
        assert_eq!((kinds_and_responses(&mut host), host.wire.connection.has_ended()), (answers, true));
    }
    let mut host = session(&node, 1, "");
    for part in [256..512, 0..256, 0..1024] {
        start_write(&mut host, 0, &[]);
        let (request, _) = host.answer().unwrap();
        host.send_burst(&request, &[9; 1024], part);
        assert_eq!(host.outcome(&[]), Err(Failed::Check(0xb, 0x4705)));
    }
    assert!(node.operations.borrow().is_empty());
}

#[test]
fn commands_outside_the_window_are_ignored() {
    let node = Node::new();
    let mut host = session(&node, 1, "");
    let done = start_write(&mut host, 0, &[1; 512]);
    host.outcome(&[]).unwrap();
    host.send(done, &[2; 512]);
    (0..COMMANDS_MAX + 10).for_each(|_| _ = start_write(&mut host, 0, &[]));
    assert_eq!((kinds_and_responses(&mut host).len(), node.sample(0)), (COMMANDS_MAX, [1]));
}

#[test]
fn ping_is_echoed_and_unknown_requests_are_rejected() {
    let mut host = session(&Node::new(), 1, "");
    let ping = Header { transfer: NO_TAG, ..host.request(opcode::NOP_OUT, flag::FINAL) };
    host.send(ping, b"hello");
    assert!(matches!(host.answer(), Some((header, echo)) if header.task == ping.task && echo == b"hello"));
    host.send(Header { opcode: 0x10, ..ping }, &[]);
    assert_eq!(kinds_and_responses(&mut host), [(opcode::REJECT, 5)]);
}

#[test]
fn abort_is_answered_only_once_its_write_cannot_land() {
    const COMPLETE: (u8, u8) = (opcode::MANAGE_RESPONSE, 0);
    let node = Node::new();
    let mut host = session(&node, 1, "");
    let running = start_write(&mut host, 0, &[1; 512]);
    let work = host.wire.connection.next_work().unwrap();
    manage(&mut host, 1, &running);
    assert_eq!(kinds_and_responses(&mut host), []);
    host.wire.perform(work);
    assert_eq!(kinds_and_responses(&mut host), [COMPLETE]);
    manage(&mut host, 1, &running);
    assert_eq!(kinds_and_responses(&mut host), [(opcode::MANAGE_RESPONSE, 1)]);

    let waiting = start_write(&mut host, 1, &[]);
    let (request, _) = host.answer().unwrap();
    manage(&mut host, 1, &waiting);
    host.send_burst(&request, &[2; 512], 0..512);
    assert_eq!((kinds_and_responses(&mut host), node.sample(0)), (vec![COMPLETE], [1, 0]));
}

#[test]
fn reset_aborts_other_sessions_commands_and_tells_them() {
    let node = Node::new();
    let [mut resetter, mut other] = [1, 2].map(|isid| session(&node, isid, ""));
    let waiting = start_write(&mut other, 0, &[]);
    manage(&mut resetter, 5, &waiting);
    assert_eq!(kinds_and_responses(&mut resetter), [(opcode::MANAGE_RESPONSE, 0)]);
    assert_eq!((other.outcome(&[1; 512]), node.sample(0)), (Err(Failed::Aborted), [0]));
    assert_eq!(other.call(&[0], &[]), Err(Failed::Check(6, 0x2903)));
}

#[test]
fn write_of_a_session_that_was_reinstated_or_whose_host_was_removed_never_lands() {
    let endings: [fn(&std::rc::Rc<Node>); 2] =
        [|node| _ = session(node, 1, ""), |node| node.change_export(|export| export.hosts.clear())];
    for end in endings {
        let node = Node::new();
        let mut old = session(&node, 1, "");
        start_write(&mut old, 0, &[1; 512]);
        end(&node);
        assert_eq!((old.outcome(&[]), node.sample(0)), (Err(Failed::Unanswered), [0]));
    }
}

#[test]
fn ordered_command_runs_alone() {
    let mut host = session(&Node::new(), 1, "");
    for attribute in [1, 1, 2, 1] {
        let command = host.command(&[0], flag::FINAL | attribute, 0);
        host.send(command, &[]);
    }
    for count in [2, 1, 1] {
        let batch: Vec<_> = std::iter::from_fn(|| host.wire.connection.next_work()).collect();
        assert_eq!(batch.len(), count);
        batch.into_iter().for_each(|work| host.wire.perform(work));
    }
}

#[test]
fn host_that_stops_reading_holds_a_bounded_amount_and_loses_nothing() {
    let node = Node::new();
    let mut host = session(&node, 1, "MaxRecvDataSegmentLength=262144");
    for _ in 0..60 {
        let command = host.command(&sectors(READ, 0, 2048), flag::FINAL | flag::READ, 1 << 20);
        host.send(command, &[]);
    }
    host.wire.work();
    assert_eq!(node.operations.take(), [Operation::Read; 16]);
    (0..60).for_each(|_| assert_eq!(host.outcome(&[]).unwrap().len(), 1 << 20));

    let ping = Header { opcode: opcode::NOP_OUT | opcode::IMMEDIATE, ..Header::default() };
    let accepted = (0..100_000).take_while(|_| {
        host.send(ping, &[]);
        host.wire.connection.wants_input()
    });
    assert!(accepted.count() < 6000);
}
