//! NVMe/TCP, as bytes in and bytes out.

use std::time::Duration;

use tierline_nvme::Status;
use tierline_nvme::command::*;
use tierline_nvme::pdu::*;
use tierline_target::Connection;
use tierline_testbed::nvme::{Link, command, queues, sectors};
use tierline_testbed::{Direct, HOST_NQN, NQN, Node, Operation, Wire};
use zerocopy::IntoBytes;

const BOTH: Digests = Digests { header: true, data: true };

/// The status of the termination request that `bytes` earn.
fn termination(mut link: Link, bytes: &[u8]) -> u16 {
    let answers = link.send(bytes);
    let Some((Pdu::ControllerTerminate(report), _)) = answers.last() else { panic!("{answers:?}") };
    assert!(link.wire.connection.has_ended() && !link.wire.connection.wants_input());
    report.status.get()
}

fn solicit(io: &mut Link, count: u32) -> Transfer {
    let answers = io.send(&io.capsule(sectors(opcode::WRITE, 3, count), &[]));
    let [(Pdu::ReadyToTransfer(request), _)] = answers[..] else { panic!("{answers:?}") };
    request
}

#[test]
fn data_survives_in_capsule_and_after_r2t_however_the_stream_is_cut() {
    for (digests, step) in
        [(Digests::default(), 1), (BOTH, 1), (BOTH, 7), (Digests { header: false, data: true }, 4099)]
    {
        let node = &Node::new();
        let (_admin, mut io) = queues(node, digests);
        io.wire.step = step;
        let data: Vec<u8> = (0..20_480u32).map(|index| (index % 251) as u8).collect();
        io.call(sectors(opcode::WRITE, 1, 2), &data[..1024]).unwrap();

        let request = solicit(&mut io, 38);
        let part = |start: usize, end: usize, flags| {
            let transfer =
                Transfer { offset: (start as u32).into(), len: ((end - start) as u32).into(), ..request };
            io.encode(&Pdu::HostData(transfer), flags, &data[1024..][start..end])
        };
        let parts = [part(0, 4096, 0), part(4096, 19_456, FLAG_LAST)].concat();
        io.wire.send(&parts);
        io.outcome().unwrap();
        assert_eq!(io.call(sectors(opcode::READ, 1, 40), &[]).unwrap().1, data);
    }
}

#[test]
fn header_digest_is_crc32c_as_rfc_3720_has_it() {
    let link: Link = Link::open(Direct::new(&Node::new()), BOTH);
    let pdu = link.encode(&Pdu::HostData(Transfer::default()), 0, &[0; 32]);
    assert_eq!(pdu[..8], [6, 3, 24, 28, 64, 0, 0, 0]);
    assert_eq!(pdu[60..], [0xaa, 0x36, 0x91, 0x8a]);
}

#[test]
fn wrong_data_digest_fails_only_its_command_and_writes_nothing() {
    let node = &Node::new();
    let (_admin, mut io) = queues(node, BOTH);
    let mut bytes = io.capsule(sectors(opcode::WRITE, 0, 1), &[9; 512]);
    bytes[200] ^= 1;
    io.wire.send(&bytes);
    assert_eq!(io.outcome(), Err(Status::TRANSIENT_TRANSPORT_ERROR));
    assert_eq!(io.call(sectors(opcode::READ, 0, 1), &[]).unwrap().1, [0; 512]);
}

#[test]
fn malformed_pdus_end_the_connection_with_the_right_status() {
    let node = &Node::new();
    let write = |link: &Link| link.capsule(sectors(opcode::WRITE, 0, 1), &[9; 512]);
    for (offset, value, status) in
        [(0, 0x42, 1), (0, 5, 1), (1, 0, 1), (2, 24, 1), (3, 8, 1), (5, 0, 1), (30, 1, 3)]
    {
        let (_admin, io) = queues(node, BOTH);
        let mut bytes = write(&io);
        bytes[offset] = value;
        assert_eq!(termination(io, &bytes), status, "byte {offset}");
    }
    assert_eq!(
        termination(Link::new(Direct::new(&Node::new())), &write(&Link::new(Direct::new(&Node::new())))),
        2
    );
    let (_admin, io) = queues(node, BOTH);
    let oversized = io.capsule(sectors(opcode::WRITE, 0, 33), &[9; 33 * 512]);
    assert_eq!(termination(io, &oversized), 5);

    for (tag, offset, len, status) in [(9, 0, 512, 1), (0, 512, 512, 4), (0, 0, 2048, 4)] {
        let (_admin, mut io) = queues(node, BOTH);
        let request = solicit(&mut io, 2);
        let transfer = Transfer { tag: request.tag + tag, offset: offset.into(), len: len.into(), ..request };
        let bytes = io.encode(&Pdu::HostData(transfer), 0, &vec![9; len as usize]);
        assert_eq!(termination(io, &bytes), status);
    }
    assert!(node.operations.borrow().is_empty());
}

#[test]
fn bad_commands_get_a_status_and_never_reach_the_storage() {
    let node = &Node::new();
    let (_admin, mut io) = queues(node, BOTH);
    let beyond = DatasetRange { attributes: 0.into(), sectors: 8.into(), first: (u64::MAX - 3).into() };
    let cases: [(Command, &[u8], Status); 9] = [
        (sectors(opcode::READ, 4095, 2), &[], Status::LBA_OUT_OF_RANGE),
        (command(opcode::READ, 1, [u32::MAX, u32::MAX, 0], 512), &[], Status::LBA_OUT_OF_RANGE),
        (sectors(opcode::READ, 0, 2049), &[], Status::INVALID_FIELD),
        (command(opcode::READ, 2, [0; 3], 512), &[], Status::INVALID_NAMESPACE),
        (command(0x55, 1, [0; 3], 0), &[], Status::INVALID_OPCODE),
        (sectors(opcode::WRITE, 0, 2), &[1; 512], Status::SGL_LENGTH_INVALID),
        (sectors(opcode::READ, 0, 1), &[1; 512], Status::SGL_TYPE_INVALID),
        (
            command(opcode::DATASET_MANAGEMENT, 1, [0, DEALLOCATE, 0], 0),
            beyond.as_bytes(),
            Status::LBA_OUT_OF_RANGE,
        ),
        (
            command(opcode::DATASET_MANAGEMENT, 1, [1, DEALLOCATE, 0], 0),
            beyond.as_bytes(),
            Status::SGL_LENGTH_INVALID,
        ),
    ];
    for (command, data, status) in cases {
        assert_eq!(io.call(command, data), Err(status), "{command:?}");
    }
    assert!(node.operations.borrow().is_empty());
}

#[test]
fn zeroes_deallocation_flush_and_fua_reach_the_storage() {
    let node = &Node::new();
    let (mut admin, mut io) = queues(node, BOTH);
    io.call(command(opcode::WRITE, 1, [0, 0, 7 | FORCE_UNIT_ACCESS], 0), &[1; 4096]).unwrap();
    io.call(sectors(opcode::WRITE_ZEROES, 1, 2), &[]).unwrap();
    let ranges =
        [4u64, 7].map(|first| DatasetRange { attributes: 0.into(), sectors: 1.into(), first: first.into() });
    io.call(command(opcode::DATASET_MANAGEMENT, 1, [1, DEALLOCATE, 0], 0), ranges.as_bytes()).unwrap();
    assert_eq!(node.sample(0), [1, 0, 0, 1, 0, 1, 1, 0]);

    node.operations.take();
    io.call(command(opcode::FLUSH, 1, [0; 3], 0), &[]).unwrap();
    io.call(sectors(opcode::WRITE, 0, 1), &[1; 512]).unwrap();
    admin
        .call(command(opcode::SET_FEATURES, 0, [feature::VOLATILE_WRITE_CACHE.into(), 0, 0], 0), &[])
        .unwrap();
    io.call(sectors(opcode::WRITE, 0, 1), &[1; 512]).unwrap();
    admin.configure(1 | 1 << 14);
    let (flush, write) = (Operation::Flush, |force| Operation::Write { force });
    assert_eq!(node.operations.take(), [flush, write(false), flush, write(true), flush]);
}

#[test]
fn copy_gathers_its_ranges_or_changes_nothing() {
    let node = &Node::new();
    let (_admin, mut io) = queues(node, BOTH);
    io.call(sectors(opcode::WRITE, 0, 4), &[[1; 512], [2; 512], [3; 512], [4; 512]].concat()).unwrap();
    let mut copy = |to: u32, format: u32, ranges: &[(u64, u16)]| {
        let range = |&(first, less_one): &(u64, u16)| SourceRange {
            first: first.into(),
            sectors_less_one: less_one.into(),
            ..SourceRange::default()
        };
        let command = command(opcode::COPY, 1, [to, 0, (ranges.len() as u32 - 1) | format << 8], 0);
        io.call(command, Vec::from_iter(ranges.iter().map(range)).as_bytes()).map(drop)
    };
    assert_eq!(copy(5, 0, &[(2, 1), (0, 0)]), Ok(()));
    assert_eq!(copy(1, 0, &[(0, 2)]), Ok(()));
    assert_eq!(copy(0, 1, &[(5, 0)]), Err(Status::INVALID_FIELD));
    assert_eq!(copy(0, 0, &[(5, 0), (u64::MAX, 0)]), Err(Status::LBA_OUT_OF_RANGE));
    assert_eq!(copy(4095, 0, &[(5, 0), (6, 0)]), Err(Status::LBA_OUT_OF_RANGE));
    for too_much in [&[(5, 0); 129][..], &[(5, 1 << 15)], &[(5, 4000); 128]] {
        assert_eq!(copy(0, 0, too_much), Err(Status::COMMAND_SIZE_LIMIT_EXCEEDED));
    }
    assert_eq!(node.sample(0), [1, 1, 2, 3, 0, 3, 4, 1]);
}

#[test]
fn only_admitted_hosts_connect_and_only_to_their_own_controllers() {
    let node = &Node::new();
    let mut link: Link = Link::open(Direct::new(node), BOTH);
    assert_eq!(link.call(sectors(opcode::READ, 0, 1), &[]), Err(Status::SEQUENCE_ERROR));
    assert_eq!(
        link.connect(NQN, "nqn.2026-12.io.tierline:other", ANY_CONTROLLER, 0),
        Err(Status::CONNECT_INVALID_HOST)
    );
    assert_eq!(
        link.connect("nqn.2026-12.io.tierline:none", HOST_NQN, ANY_CONTROLLER, 0),
        Err(Status::CONNECT_INVALID_PARAMETERS)
    );
    node.directory.borrow_mut().incomplete = true;
    assert_eq!(
        link.connect("nqn.2026-12.io.tierline:none", HOST_NQN, ANY_CONTROLLER, 0),
        Err(Status::CONNECT_CONTROLLER_BUSY)
    );

    let _queues = queues(node, BOTH);
    for (controller, queue) in [(2, 2), (1, 1), (1, 65)] {
        assert_eq!(link.connect(NQN, HOST_NQN, controller, queue), Err(Status::CONNECT_INVALID_PARAMETERS));
    }
    let mut link: Link = Link::open(Direct::new(node), BOTH);
    assert_eq!(link.connect(NQN, HOST_NQN, 1, 2), Ok(1));
}

#[test]
fn io_queues_end_with_their_controller() {
    let endings: [fn(&Node, &mut Link); 4] = [
        |_, admin| admin.configure(0),
        |node, _| node.directory.borrow_mut().withdraw("1"),
        |_, admin| admin.wire.connection.close(),
        |_, admin| {
            [0, 121].into_iter().for_each(|second| admin.wire.connection.tick(Duration::from_secs(second)))
        },
    ];
    for end in endings {
        let node = &Node::new();
        let (mut admin, mut io) = queues(node, BOTH);
        end(node, &mut admin);
        assert!(io.send(&io.capsule(sectors(opcode::WRITE, 0, 1), &[1; 512])).is_empty());
        assert_eq!((io.wire.connection.ended(), node.sample::<1>(0)[0]), (Some(Fatal::ControllerGone), 0));
    }
}

#[test]
fn keep_alives_hold_a_controller_and_silence_ends_a_connection() {
    let node = &Node::new();
    let ((mut admin, _io), mut silent): (_, Link) = (queues(node, BOTH), Link::open(Direct::new(node), BOTH));
    for second in 0..300 {
        if second % 4 == 0 {
            admin.call(command(opcode::KEEP_ALIVE, 0, [0; 3], 0), &[]).unwrap();
        }
        admin.wire.connection.tick(Duration::from_secs(second));
        silent.wire.connection.tick(Duration::from_secs(second));
        assert_eq!(
            (admin.wire.connection.ended(), silent.wire.connection.ended()),
            (None, (second > 15).then_some(Fatal::ConnectTimeout))
        );
    }
}

#[test]
fn abort_ends_an_event_request_and_reports_when_it_ends_nothing() {
    let node = &Node::new();
    let (mut admin, _io) = queues(node, BOTH);
    let request = Command { id: 77.into(), ..command(opcode::ASYNC_EVENT_REQUEST, 0, [0; 3], 0) };
    assert!(admin.send(&admin.capsule(request, &[])).is_empty());
    assert_eq!(admin.call(command(opcode::ABORT, 0, [77 << 16 | 1, 0, 0], 0), &[]), Ok((1, Vec::new())));

    assert_eq!(admin.call(command(opcode::ABORT, 0, [77 << 16, 0, 0], 0), &[]), Err(Status::ABORTED));
    assert_eq!(admin.outcome(), Ok((0, Vec::new())));
}

#[test]
fn host_that_stops_reading_holds_a_bounded_amount_and_loses_nothing() {
    let node = &Node::new();
    let (_admin, mut io) = queues(node, Digests::default());
    io.wire.connection.receive(&io.capsule(sectors(opcode::READ, 0, 2048), &[]).repeat(60));
    io.wire.work();
    assert_eq!(node.operations.borrow().len(), 16);
    assert_eq!(io.send(&[]).len(), 120);

    let flush = io.capsule(command(opcode::FLUSH, 1, [0; 3], 0), &[]);
    let accepted = (0..100_000).take_while(|_| {
        io.wire.connection.receive(&flush);
        io.wire.work();
        io.wire.connection.wants_input()
    });
    assert!(accepted.count() < 11_000);
}

#[test]
fn more_commands_than_the_queue_holds_end_the_connection() {
    let node = &Node::new();
    let (_admin, io) = queues(node, BOTH);
    let flood = io.capsule(sectors(opcode::WRITE, 0, 1), &[]).repeat(65);
    assert_eq!(termination(io, &flood), 2);
}

#[test]
fn fused_compare_and_write_is_one_step_whichever_data_comes_first() {
    let half =
        |opcode, fuse: u8| Command { flags: fuse, id: u16::from(fuse).into(), ..sectors(opcode, 1, 1) };
    let node = &Node::new();
    let (_admin, mut io) = queues(node, BOTH);
    let mismatch = [Err(Status::COMPARE_FAILURE), Err(Status::FUSED_COMMAND_FAILED)];
    for (order, data, outcomes, stored) in
        [([0, 1], [0, 1], [Ok(()); 2], 1), ([1, 0], [1, 2], [Ok(()); 2], 2), ([1, 0], [1, 3], mismatch, 2)]
    {
        let pair = [half(opcode::COMPARE, fuse::FIRST), half(opcode::WRITE, fuse::SECOND)];
        let requests = io.send(&pair.map(|command| io.capsule(command, &[])).concat());
        for index in order {
            let (Pdu::ReadyToTransfer(request), _) = requests[index] else { panic!("{requests:?}") };
            assert!(io.answer().is_none());
            io.wire.send(&io.encode(&Pdu::HostData(request), FLAG_LAST, &[data[index]; 512]));
        }
        assert_eq!([(); 2].map(|()| io.outcome().map(drop)), outcomes);
        assert_eq!((node.sample(0), node.operations.take()), ([0, stored], vec![Operation::Update]));
    }
    assert_eq!(io.call(half(opcode::WRITE, fuse::SECOND), &[9; 512]), Err(Status::FUSED_COMMAND_MISSING));
    io.wire.send(&io.capsule(half(opcode::COMPARE, fuse::FIRST), &[2; 512]));
    assert_eq!(io.call(sectors(opcode::READ, 0, 1), &[]), Err(Status::FUSED_COMMAND_MISSING));
}

#[test]
fn host_is_told_once_of_changed_namespaces_and_the_log_lists_them() {
    let node = &Node::new();
    let (mut admin, mut io) = queues(node, BOTH);
    admin
        .call(
            command(opcode::SET_FEATURES, 0, [feature::ASYNC_EVENT_CONFIGURATION.into(), 1 << 8, 0], 0),
            &[],
        )
        .unwrap();
    admin.send(&admin.capsule(command(opcode::ASYNC_EVENT_REQUEST, 0, [0; 3], 0), &[]).repeat(2));
    node.change_export(|export| export.units = vec![None, None, Node::unit(1)]);
    (1..3).for_each(|second| admin.wire.connection.tick(Duration::from_secs(second)));
    assert_eq!((admin.outcome(), admin.answer().is_none()), (Ok((0x04_0002, Vec::new())), true));
    let log = admin.call(command(opcode::GET_LOG_PAGE, 0, [0x04 | 2 << 16, 0, 0], 12), &[]).unwrap().1;
    assert_eq!(log, [1u32, 3, 0].as_bytes());

    assert_eq!(io.call(sectors(opcode::READ, 0, 1), &[]), Err(Status::INVALID_NAMESPACE));
    io.call(Command { namespace: 3.into(), ..sectors(opcode::WRITE, 0, 1) }, &[5; 512]).unwrap();
    assert_eq!((node.sample(0), node.sample(1)), ([0], [5]));
}

#[test]
fn mandatory_features_keep_what_is_set_and_the_temperature_is_plausible() {
    let (mut admin, _) = queues(&Node::new(), Digests::default());
    let mut call = |opcode, dwords, len| admin.call(command(opcode, 0, dwords, len), &[]);
    let health = [2 | 127 << 16, 0, 0];
    assert_eq!(call(opcode::GET_LOG_PAGE, health, 512).unwrap().1[..3], [0, 37, 1]);
    assert_eq!(call(opcode::GET_FEATURES, [4, 0, 0], 0).unwrap().0, 343);
    for (feature, value) in [(1, 0x0102_0303), (2, 0x20), (4, 280), (5, 70), (0x0a, 1)] {
        call(opcode::SET_FEATURES, [feature, value, 0], 0).unwrap();
        assert_eq!(call(opcode::GET_FEATURES, [feature, 0, 0], 0).unwrap().0, u64::from(value));
    }
    assert_eq!(call(opcode::GET_LOG_PAGE, health, 512).unwrap().1[0], 0b10);
    for (feature, value) in [(2, 1), (4, 1 << 16), (5, 1 << 16), (3, 0)] {
        assert_eq!(call(opcode::SET_FEATURES, [feature, value, 0], 0), Err(Status::INVALID_FIELD));
    }
}

#[test]
fn replacing_a_key_that_is_ignored_registers_a_host_that_has_none() {
    const REPLACE: u32 = 2;
    const IGNORE_KEY: u32 = 1 << 3;
    let (_admin, mut io) = queues(&Node::new(), Digests::default());
    assert_eq!(
        io.reservation(opcode::RESERVATION_REGISTER, REPLACE, [0, 7]),
        Err(Status::RESERVATION_CONFLICT)
    );
    for key in [7, 8] {
        io.reservation(opcode::RESERVATION_REGISTER, REPLACE | IGNORE_KEY, [0, key]).unwrap();
        io.reservation(opcode::RESERVATION_ACQUIRE, 1 << 8, [key, 0]).unwrap();
    }
}
