//! The target as bytes in and bytes out, over a volume in memory.

use std::io::IoSlice;
use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use tierline_nvme::command::*;
use tierline_nvme::decoder::{Decoder, Piece};
use tierline_nvme::output::Output;
use tierline_nvme::pdu::*;
use tierline_nvme::*;
use zerocopy::{FromBytes, FromZeros, IntoBytes};

const NQN: &str = "nqn.2026-12.io.tierline:test";
const HOST: &str = "nqn.2026-12.io.tierline:host";
const VOLUME_BYTES: usize = 2 << 20;
const BOTH: Digests = Digests { header: true, data: true };

struct Node {
    directory: Directory,
    volume: Vec<u8>,
    operations: Vec<IoOperation>,
}

impl Node {
    fn new() -> Self {
        let namespace = Namespace {
            uuid: [7; 16],
            size_bytes: (VOLUME_BYTES as u64).into(),
            sector_bytes: 512,
            volatile: true,
        };
        let mut directory = Directory::default();
        directory.insert(Subsystem {
            nqn: NQN.into(),
            namespaces: vec![namespace],
            hosts: vec![HOST.into()],
            ..Subsystem::default()
        });
        Self { directory, volume: vec![0; VOLUME_BYTES], operations: Vec::new() }
    }

    fn serve(&mut self, connection: &mut Connection) {
        while let Some(event) = connection.next_event() {
            match event {
                Event::Connect(tag, request) => connection.connected(tag, self.directory.connect(&request)),
                Event::Discover(tag, host) => connection.discovered(tag, &self.directory.list(&host)),
                Event::Io(mut io) => {
                    let range =
                        io.payload.offset() as usize..io.payload.offset() as usize + io.payload.bytes().len();
                    match io.operation {
                        IoOperation::Read => io.payload.bytes_mut().copy_from_slice(&self.volume[range]),
                        IoOperation::Write { .. } => self.volume[range].copy_from_slice(io.payload.bytes()),
                        IoOperation::Zero => io
                            .ranges()
                            .for_each(|range| self.volume[range.start as usize..range.end as usize].fill(0)),
                        IoOperation::Flush => {}
                    }
                    self.operations.push(io.operation);
                    connection.complete(io, Ok(()));
                }
            }
        }
    }

    /// An enabled controller's admin queue, and an I/O queue of 64 entries.
    fn queues(&mut self, digests: Digests) -> (Link, Link) {
        let (mut admin, mut io) = (Link::open(self, digests), Link::open(self, digests));
        let controller = admin.connect(self, NQN, HOST, ANY_CONTROLLER, 0).unwrap() as u16;
        admin.configure(self, 1);
        io.connect(self, NQN, HOST, controller, 1).unwrap();
        (admin, io)
    }
}

struct Link {
    connection: Connection,
    decoder: Decoder,
    digests: Digests,
    /// Bytes move in pieces of this size, in both directions.
    step: usize,
}

impl Link {
    fn new() -> Self {
        let connection = Connection::new("127.0.0.1:4420".parse().unwrap(), Duration::ZERO);
        Self { connection, decoder: Decoder::default(), digests: Digests::default(), step: usize::MAX }
    }

    fn open(node: &mut Node, digests: Digests) -> Self {
        let mut link = Self::new();
        let answers =
            link.send(node, &link.encode(&Pdu::InitializeRequest(Initialize::new(digests, 0)), 0, &[]));
        assert!(
            matches!(answers[..], [(Pdu::InitializeResponse(response), _)] if response.digests() == digests)
        );
        (link.digests, link.decoder.digests) = (digests, digests);
        link
    }

    fn encode(&self, pdu: &Pdu, flags: u8, data: &[u8]) -> Vec<u8> {
        let mut output = Output::default();
        output.digests = self.digests;
        output.push(pdu, flags, data);
        output.gather(&mut [IoSlice::new(&[])])[0].to_vec()
    }

    fn capsule(&self, mut command: Command, data: &[u8]) -> Vec<u8> {
        if !data.is_empty() {
            command.sgl = Sgl { len: (data.len() as u32).into(), kind: Sgl::IN_CAPSULE, ..Sgl::default() };
        }
        self.encode(&Pdu::Command(command), 0, data)
    }

    fn send(&mut self, node: &mut Node, bytes: &[u8]) -> Vec<(Pdu, Vec<u8>)> {
        bytes.chunks(self.step).for_each(|piece| self.connection.receive(piece));
        let mut answers: Vec<(Pdu, Vec<u8>)> = Vec::new();
        loop {
            node.serve(&mut self.connection);
            let mut slices = [IoSlice::new(&[]); 3];
            let sent: Vec<u8> = self
                .connection
                .gather(&mut slices)
                .iter()
                .flat_map(|slice| slice.iter().copied())
                .take(self.step)
                .collect();
            if sent.is_empty() {
                return answers;
            }
            self.connection.sent(sent.len());
            let mut input = &sent[..];
            while let Some(piece) = self.decoder.next(&mut input).unwrap() {
                match piece {
                    Piece::Header { pdu, .. } => answers.push((pdu, Vec::new())),
                    Piece::Data(data) => answers.last_mut().unwrap().1.extend(data),
                    Piece::End { intact } => assert!(intact),
                }
            }
        }
    }

    /// Returns the result, and any data.
    fn call(&mut self, node: &mut Node, command: Command, data: &[u8]) -> Result<(u64, Vec<u8>), Status> {
        outcome(self.send(node, &self.capsule(command, data)))
    }

    fn connect(
        &mut self,
        node: &mut Node,
        nqn: &str,
        host: &str,
        controller: u16,
        queue: u16,
    ) -> Result<u64, Status> {
        let data = ConnectData {
            controller: controller.into(),
            subsystem_nqn: padded(nqn, 0),
            host_nqn: padded(host, 0),
            ..ConnectData::new_zeroed()
        };
        let command =
            command(opcode::FABRICS, fabrics::CONNECT.into(), [u32::from(queue) << 16, 63, 5000], 0);
        self.call(node, command, data.as_bytes()).map(|(result, _)| result)
    }

    fn configure(&mut self, node: &mut Node, value: u32) {
        self.call(
            node,
            command(opcode::FABRICS, fabrics::PROPERTY_SET.into(), [0, property::CONFIGURATION, value], 0),
            &[],
        )
        .unwrap();
    }

    /// The status of the termination request that `bytes` earn.
    fn termination(mut self, node: &mut Node, bytes: &[u8]) -> u16 {
        let answers = self.send(node, bytes);
        let Some((Pdu::ControllerTerminate(report), _)) = answers.last() else { panic!("{answers:?}") };
        assert!(self.connection.ended().is_some() && !self.connection.wants_input());
        report.status.get()
    }
}

fn outcome(answers: Vec<(Pdu, Vec<u8>)>) -> Result<(u64, Vec<u8>), Status> {
    let Some((Pdu::Response(completion), _)) = answers.last() else { panic!("{answers:?}") };
    match Status::from_field(completion.status.get()) {
        Status::SUCCESS => Ok((completion.result.get(), answers[0].1.clone())),
        status => Err(status),
    }
}

/// With `len` bytes of data that move outside the capsule.
fn command(opcode: u8, namespace: u32, [dword10, dword11, dword12]: [u32; 3], len: u32) -> Command {
    let sgl = Sgl { len: len.into(), kind: Sgl::TRANSPORT, ..Sgl::default() };
    Command {
        opcode,
        namespace: namespace.into(),
        sgl,
        dword10: dword10.into(),
        dword11: dword11.into(),
        dword12: dword12.into(),
        ..Command::default()
    }
}

fn sectors(opcode: u8, first: u32, count: u32) -> Command {
    command(opcode, 1, [first, 0, count - 1], if opcode == opcode::WRITE_ZEROES { 0 } else { count * 512 })
}

fn solicit(node: &mut Node, io: &mut Link, count: u32) -> Transfer {
    let answers = io.send(node, &io.capsule(sectors(opcode::WRITE, 3, count), &[]));
    let [(Pdu::ReadyToTransfer(request), _)] = answers[..] else { panic!("{answers:?}") };
    request
}

#[test]
fn data_survives_in_capsule_and_after_r2t_however_the_stream_is_cut() {
    for (digests, step) in
        [(Digests::default(), 1), (BOTH, 1), (BOTH, 7), (Digests { header: false, data: true }, 4099)]
    {
        let node = &mut Node::new();
        let (_admin, mut io) = node.queues(digests);
        io.step = step;
        let data: Vec<u8> = (0..20_480u32).map(|index| (index % 251) as u8).collect();
        io.call(node, sectors(opcode::WRITE, 1, 2), &data[..1024]).unwrap();

        let request = solicit(node, &mut io, 38);
        let part = |start: usize, end: usize, flags| {
            let transfer =
                Transfer { offset: (start as u32).into(), len: ((end - start) as u32).into(), ..request };
            io.encode(&Pdu::HostData(transfer), flags, &data[1024..][start..end])
        };
        let parts = [part(0, 4096, 0), part(4096, 19_456, FLAG_LAST)].concat();
        outcome(io.send(node, &parts)).unwrap();
        assert_eq!(io.call(node, sectors(opcode::READ, 1, 40), &[]).unwrap().1, data);
    }
}

#[test]
fn header_digest_is_crc32c_as_rfc_3720_has_it() {
    let link = Link { digests: BOTH, ..Link::new() };
    let pdu = link.encode(&Pdu::HostData(Transfer::default()), 0, &[0; 32]);
    assert_eq!(pdu[..8], [6, 3, 24, 28, 64, 0, 0, 0]);
    assert_eq!(pdu[60..], [0xaa, 0x36, 0x91, 0x8a]);
}

#[test]
fn wrong_data_digest_fails_only_its_command_and_writes_nothing() {
    let node = &mut Node::new();
    let (_admin, mut io) = node.queues(BOTH);
    let mut bytes = io.capsule(sectors(opcode::WRITE, 0, 1), &[9; 512]);
    bytes[200] ^= 1;
    assert_eq!(outcome(io.send(node, &bytes)), Err(Status::TRANSIENT_TRANSPORT_ERROR));
    assert_eq!(io.call(node, sectors(opcode::READ, 0, 1), &[]).unwrap().1, [0; 512]);
}

#[test]
fn malformed_pdus_end_the_connection_with_the_right_status() {
    let node = &mut Node::new();
    let write = |link: &Link| link.capsule(sectors(opcode::WRITE, 0, 1), &[9; 512]);
    for (offset, value, status) in
        [(0, 0x42, 1), (0, 5, 1), (1, 0, 1), (2, 24, 1), (3, 8, 1), (5, 0, 1), (30, 1, 3)]
    {
        let (_admin, io) = node.queues(BOTH);
        let mut bytes = write(&io);
        bytes[offset] = value;
        assert_eq!(io.termination(node, &bytes), status, "byte {offset}");
    }
    assert_eq!(Link::new().termination(node, &write(&Link::new())), 2);
    let (_admin, io) = node.queues(BOTH);
    let oversized = io.capsule(sectors(opcode::WRITE, 0, 33), &[9; 33 * 512]);
    assert_eq!(io.termination(node, &oversized), 5);

    for (tag, offset, len, status) in [(9, 0, 512, 1), (0, 512, 512, 4), (0, 0, 2048, 4)] {
        let (_admin, mut io) = node.queues(BOTH);
        let request = solicit(node, &mut io, 2);
        let transfer = Transfer { tag: request.tag + tag, offset: offset.into(), len: len.into(), ..request };
        let bytes = io.encode(&Pdu::HostData(transfer), 0, &vec![9; len as usize]);
        assert_eq!(io.termination(node, &bytes), status);
    }
    assert!(node.operations.is_empty());
}

#[test]
fn bad_commands_get_a_status_and_never_reach_the_storage() {
    let node = &mut Node::new();
    let (_admin, mut io) = node.queues(BOTH);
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
        assert_eq!(io.call(node, command, data), Err(status), "{command:?}");
    }
    assert!(node.operations.is_empty());
}

#[test]
fn zeroes_deallocation_flush_and_fua_reach_the_storage() {
    let node = &mut Node::new();
    let (mut admin, mut io) = node.queues(BOTH);
    io.call(node, command(opcode::WRITE, 1, [0, 0, 7 | FORCE_UNIT_ACCESS], 0), &[1; 4096]).unwrap();
    io.call(node, sectors(opcode::WRITE_ZEROES, 1, 2), &[]).unwrap();
    let ranges =
        [4u64, 7].map(|first| DatasetRange { attributes: 0.into(), sectors: 1.into(), first: first.into() });
    io.call(node, command(opcode::DATASET_MANAGEMENT, 1, [1, DEALLOCATE, 0], 0), ranges.as_bytes()).unwrap();
    assert_eq!(
        node.volume[..4096].iter().step_by(512).copied().collect::<Vec<_>>(),
        [1, 0, 0, 1, 0, 1, 1, 0]
    );

    node.operations.clear();
    io.call(node, command(opcode::FLUSH, 1, [0; 3], 0), &[]).unwrap();
    io.call(node, sectors(opcode::WRITE, 0, 1), &[1; 512]).unwrap();
    admin
        .call(node, command(opcode::SET_FEATURES, 0, [feature::VOLATILE_WRITE_CACHE.into(), 0, 0], 0), &[])
        .unwrap();
    io.call(node, sectors(opcode::WRITE, 0, 1), &[1; 512]).unwrap();
    admin.configure(node, 1 | 1 << 14);
    let (flush, write) = (IoOperation::Flush, |force| IoOperation::Write { force });
    assert_eq!(node.operations, [flush, write(false), flush, write(true), flush]);
}

#[test]
fn only_admitted_hosts_connect_and_only_to_their_own_controllers() {
    let node = &mut Node::new();
    let mut link = Link::open(node, BOTH);
    assert_eq!(link.call(node, sectors(opcode::READ, 0, 1), &[]), Err(Status::SEQUENCE_ERROR));
    assert_eq!(
        link.connect(node, NQN, "nqn.2026-12.io.tierline:other", ANY_CONTROLLER, 0),
        Err(Status::CONNECT_INVALID_HOST)
    );
    assert_eq!(
        link.connect(node, "nqn.2026-12.io.tierline:none", HOST, ANY_CONTROLLER, 0),
        Err(Status::CONNECT_INVALID_PARAMETERS)
    );
    node.directory.incomplete = true;
    assert_eq!(
        link.connect(node, "nqn.2026-12.io.tierline:none", HOST, ANY_CONTROLLER, 0),
        Err(Status::CONNECT_CONTROLLER_BUSY)
    );

    let _queues = node.queues(BOTH);
    for (controller, queue) in [(2, 2), (1, 1), (1, 65)] {
        assert_eq!(link.connect(node, NQN, HOST, controller, queue), Err(Status::CONNECT_INVALID_PARAMETERS));
    }
    assert_eq!(link.connect(node, NQN, HOST, 1, 2), Ok(1));
}

#[test]
fn io_queues_end_with_their_controller() {
    let endings: [fn(&mut Node, &mut Link); 4] = [
        |node, admin| admin.configure(node, 0),
        |node, _| node.directory.remove(NQN),
        |_, admin| admin.connection.close(Fatal::ControllerGone),
        |_, admin| [0, 6].into_iter().for_each(|second| admin.connection.tick(Duration::from_secs(second))),
    ];
    for end in endings {
        let node = &mut Node::new();
        let (mut admin, mut io) = node.queues(BOTH);
        end(node, &mut admin);
        assert!(io.send(node, &io.capsule(sectors(opcode::WRITE, 0, 1), &[1; 512])).is_empty());
        assert_eq!((io.connection.ended(), node.volume[0]), (Some(Fatal::ControllerGone), 0));
    }
}

#[test]
fn keep_alives_hold_a_controller_and_silence_ends_a_connection() {
    let node = &mut Node::new();
    let ((mut admin, _io), mut silent) = (node.queues(BOTH), Link::open(node, BOTH));
    for second in 0..60 {
        if second % 4 == 0 {
            admin.call(node, command(opcode::KEEP_ALIVE, 0, [0; 3], 0), &[]).unwrap();
        }
        admin.connection.tick(Duration::from_secs(second));
        silent.connection.tick(Duration::from_secs(second));
        assert_eq!(
            (admin.connection.ended(), silent.connection.ended()),
            (None, (second > 15).then_some(Fatal::ConnectTimeout))
        );
    }
}

#[test]
fn abort_ends_an_event_request_and_reports_when_it_ends_nothing() {
    let node = &mut Node::new();
    let (mut admin, _io) = node.queues(BOTH);
    let request = Command { id: 77.into(), ..command(opcode::ASYNC_EVENT_REQUEST, 0, [0; 3], 0) };
    assert!(admin.send(node, &admin.capsule(request, &[])).is_empty());
    assert_eq!(
        admin.call(node, command(opcode::ABORT, 0, [77 << 16 | 1, 0, 0], 0), &[]),
        Ok((1, Vec::new()))
    );

    let mut answers = admin.send(node, &admin.capsule(command(opcode::ABORT, 0, [77 << 16, 0, 0], 0), &[]));
    assert_eq!(outcome(answers.split_off(1)), Ok((0, Vec::new())));
    assert_eq!(outcome(answers), Err(Status::ABORTED));
}

#[test]
fn host_that_stops_reading_holds_a_bounded_amount_and_loses_nothing() {
    let node = &mut Node::new();
    let (_admin, mut io) = node.queues(Digests::default());
    io.connection.receive(&io.capsule(sectors(opcode::READ, 0, 2048), &[]).repeat(60));
    node.serve(&mut io.connection);
    assert_eq!(node.operations.len(), 16);
    assert_eq!(io.send(node, &[]).len(), 120);

    let flush = io.capsule(command(opcode::FLUSH, 1, [0; 3], 0), &[]);
    let accepted = (0..100_000).take_while(|_| {
        io.connection.receive(&flush);
        node.serve(&mut io.connection);
        io.connection.wants_input()
    });
    assert!(accepted.count() < 11_000);
}

#[test]
fn more_commands_than_the_queue_holds_end_the_connection() {
    let node = &mut Node::new();
    let (_admin, io) = node.queues(BOTH);
    let flood = io.capsule(sectors(opcode::WRITE, 0, 1), &[]).repeat(65);
    assert_eq!(io.termination(node, &flood), 2);
}

/// Mostly small values, which get past the first checks.
fn plausible_command() -> impl Strategy<Value = (Command, Vec<u8>)> {
    let dword = || prop_oneof![4 => 0..4u32, 1 => Just(0x14), 1 => Just(0x70), 1 => any::<u32>()];
    let opcode = prop_oneof![8 => 0..13u8, 1 => Just(0x7f), 1 => any::<u8>()];
    let len = || prop::sample::select(vec![0u32, 0, 4, 16, 512, 1024, 4096]);
    (opcode, dword(), [dword(), dword(), dword()], len(), len(), any::<u8>()).prop_map(
        |(opcode, namespace, dwords, len, in_capsule, byte)| {
            (command(opcode, namespace, dwords, len), vec![byte; in_capsule as usize])
        },
    )
}

proptest! {
    #![proptest_config(Config { cases: 400, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn no_sequence_of_commands_or_damaged_bytes_panics(
        commands in prop::collection::vec((plausible_command(), any::<[u8; 64]>(), 0..10), 1..40),
        damage in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 0..3),
        queue in 0..3,
        step in 1..5000usize,
    ) {
        let node = &mut Node::new();
        let (admin, io) = node.queues(Digests::default());
        let mut links = [admin, io, Link::open(node, Digests::default())];
        let link = &mut links[queue as usize];
        link.step = step;
        let mut bytes = Vec::new();
        for ((command, data), raw, kind) in commands {
            bytes.extend(match kind {
                0 => link.encode(&Pdu::Command(Command::read_from_bytes(&raw).unwrap()), 0, &data),
                1 => link.encode(&Pdu::HostData(Transfer { len: (data.len() as u32).into(), ..Transfer::default() }), 0, &data),
                _ => link.capsule(command, &data),
            });
        }
        for (place, byte) in damage {
            *place.get_mut(&mut bytes) = byte;
        }
        // Whatever the target answers must itself decode, which `send` insists on.
        let answers = link.send(node, &bytes);
        let terminations = answers.iter().filter(|(pdu, _)| matches!(pdu, Pdu::ControllerTerminate(_))).count();
        prop_assert_eq!(terminations, link.connection.ended().and_then(Fatal::report).iter().count());
    }
}
