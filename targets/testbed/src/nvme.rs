//! An NVMe/TCP host's end of one queue.

use std::collections::VecDeque;
use std::rc::Rc;

use tierline_nvme::authentication::{Hash, Head, Key, Question, SECURITY_PROTOCOL, message};
use tierline_nvme::command::*;
use tierline_nvme::decoder::{Decoder, Piece};
use tierline_nvme::output::Output;
use tierline_nvme::pdu::{Digests, FLAG_SUCCESS, Initialize, Pdu};
use tierline_nvme::{Connection, Status};
use tierline_policies::access::Secret;
use zerocopy::{FromBytes, FromZeros, IntoBytes};

use crate::wire::start_of;
use crate::{Direct, HOST_NQN, NQN, Node, Wire};

/// From `nvme gen-dhchap-key`, for tests only.
pub const KEYS: [&str; 2] = [
    "DHHC-1:00:XVBR2YvVRbnQZGI5pqlUcDy7etC9TDhQZfl5TVAyIVzRT/g8:",
    "DHHC-1:01:usiAfNcpJ+wy6NRspBxZeK161gf4BUH0aA7WqRvsINTOjlEZ:",
];

/// A command's result, and any data.
pub type Outcome = Result<(u64, Vec<u8>), Status>;

pub struct Link<W = Direct<Connection>> {
    pub wire: W,
    pub digests: Digests,
    pub host_id: [u8; 16],
    decoder: Decoder,
    arriving: Option<(Pdu, Vec<u8>, u8)>,
    arrived: VecDeque<(Pdu, Vec<u8>)>,
}

/// With `len` bytes of data that move outside the capsule.
pub fn command(opcode: u8, namespace: u32, dwords: [u32; 3], len: u32) -> Command {
    let sgl = Sgl { len: len.into(), kind: Sgl::TRANSPORT, ..Sgl::default() };
    let [dword10, dword11, dword12] = dwords.map(Into::into);
    Command {
        opcode,
        flags: 1 << 6,
        namespace: namespace.into(),
        sgl,
        dword10,
        dword11,
        dword12,
        ..Command::default()
    }
}

pub fn sectors(opcode: u8, first: u32, count: u32) -> Command {
    command(opcode, 1, [first, 0, count - 1], if opcode == opcode::WRITE_ZEROES { 0 } else { count * 512 })
}

/// An enabled controller's admin queue, and an I/O queue of 64 entries.
pub fn queues_over<W: Wire>(wire: impl Fn() -> W, digests: Digests, host_id: u8) -> (Link<W>, Link<W>) {
    let [mut admin, mut io] =
        [(); 2].map(|()| Link { host_id: [host_id; 16], ..Link::open(wire(), digests) });
    let controller = admin.connect(NQN, HOST_NQN, ANY_CONTROLLER, 0).unwrap() as u16;
    admin.configure(1 | 6 << 16 | 4 << 20);
    while admin.fabrics(fabrics::PROPERTY_GET, [0, property::STATUS, 0], 0, &[]).unwrap().0 & 1 == 0 {}
    io.connect(NQN, HOST_NQN, controller, 1).unwrap();
    (admin, io)
}

pub fn queues(node: &Rc<Node>, digests: Digests) -> (Link, Link) {
    queues_over(|| Direct::new(node), digests, 1)
}

impl<W: Wire> Link<W> {
    pub fn new(wire: W) -> Self {
        let (digests, decoder, arriving, arrived) = Default::default();
        Self { wire, digests, host_id: [1; 16], decoder, arriving, arrived }
    }

    pub fn open(wire: W, digests: Digests) -> Self {
        let mut link = Self::new(wire);
        link.wire.send(&link.encode(&Pdu::InitializeRequest(Initialize::new(digests, 0)), 0, &[]));
        assert!(
            matches!(link.answer(), Some((Pdu::InitializeResponse(response), _)) if response.digests() == digests)
        );
        (link.digests, link.decoder.digests) = (digests, digests);
        link
    }

    pub fn encode(&self, pdu: &Pdu, flags: u8, data: &[u8]) -> Vec<u8> {
        let mut output = Output { digests: self.digests, ..Output::default() };
        output.push(pdu, flags, data);
        start_of(&output.outbox, usize::MAX)
    }

    pub fn capsule(&self, mut command: Command, data: &[u8]) -> Vec<u8> {
        if !data.is_empty() {
            command.sgl = Sgl { len: (data.len() as u32).into(), kind: Sgl::IN_CAPSULE, ..Sgl::default() };
        }
        self.encode(&Pdu::Command(command), 0, data)
    }

    /// The next PDU, which must be sound. Data that is flagged as a success is followed by a blank response.
    pub fn answer(&mut self) -> Option<(Pdu, Vec<u8>)> {
        while self.arrived.is_empty() {
            let mut input = &Some(self.wire.receive()).filter(|bytes| !bytes.is_empty())?[..];
            while let Some(piece) = self.decoder.next(&mut input).unwrap() {
                match piece {
                    Piece::Header { pdu, data_len: 0, .. } => self.arrived.push_back((pdu, Vec::new())),
                    Piece::Header { pdu, flags, .. } => self.arriving = Some((pdu, Vec::new(), flags)),
                    Piece::Data(data) => self.arriving.as_mut().unwrap().1.extend(data),
                    Piece::End { intact } => {
                        let (pdu, data, flags) = self.arriving.take().filter(|_| intact).unwrap();
                        self.arrived.push_back((pdu, data));
                        if flags & FLAG_SUCCESS != 0 {
                            self.arrived.push_back((Pdu::Response(Completion::new_zeroed()), Vec::new()));
                        }
                    }
                }
            }
        }
        self.arrived.pop_front()
    }

    /// Returns all that the target then has to say.
    pub fn send(&mut self, bytes: &[u8]) -> Vec<(Pdu, Vec<u8>)> {
        self.wire.send(bytes);
        std::iter::from_fn(|| self.answer()).collect()
    }

    /// Of the next command to finish. A connection that ends counts as [`Status::ABORTED`].
    pub fn outcome(&mut self) -> Outcome {
        let mut data = Vec::new();
        loop {
            match self.answer().ok_or(Status::ABORTED)? {
                (Pdu::ControllerData(_), more) => data.extend(more),
                (Pdu::Response(completion), _) => {
                    let status = Status::from_field(completion.status.get());
                    return if status == Status::SUCCESS {
                        Ok((completion.result.get(), data))
                    } else {
                        Err(status)
                    };
                }
                other => panic!("{other:?}"),
            }
        }
    }

    pub fn call(&mut self, command: Command, data: &[u8]) -> Outcome {
        self.wire.send(&self.capsule(command, data));
        self.outcome()
    }

    fn fabrics(&mut self, kind: u8, dwords: [u32; 3], len: u32, data: &[u8]) -> Outcome {
        self.call(command(opcode::FABRICS, kind.into(), dwords, len), data)
    }

    pub fn connect(&mut self, nqn: &str, host: &str, controller: u16, queue: u16) -> Result<u64, Status> {
        let data = ConnectData {
            host_id: self.host_id,
            controller: controller.into(),
            subsystem_nqn: padded(nqn, 0),
            host_nqn: padded(host, 0),
            ..ConnectData::new_zeroed()
        };
        let (entries, keep_alive) = if queue == 0 { (31, 120_000) } else { (63, 0) };
        let dwords = [u32::from(queue) << 16, entries, keep_alive];
        self.fabrics(fabrics::CONNECT, dwords, 0, data.as_bytes()).map(|(result, _)| result)
    }

    pub fn configure(&mut self, value: u32) {
        self.fabrics(fabrics::PROPERTY_SET, [0, property::CONFIGURATION, value], 0, &[]).unwrap();
    }

    /// Register, acquire or release, in namespace 1.
    pub fn reservation(&mut self, opcode: u8, dword10: u32, keys: [u64; 2]) -> Result<(), Status> {
        let keys = if opcode == opcode::RESERVATION_RELEASE { &keys[..1] } else { &keys };
        self.call(command(opcode, 1, [dword10, 0, 0], 0), keys.as_bytes()).map(drop)
    }

    /// Sends an authentication message, and fetches the target's.
    pub fn converse(&mut self, message: &[u8]) -> Vec<u8> {
        self.fabrics(
            fabrics::AUTHENTICATION_SEND,
            [SECURITY_PROTOCOL << 8, message.len() as u32, 0],
            0,
            message,
        )
        .unwrap();
        self.fabrics(fabrics::AUTHENTICATION_RECEIVE, [SECURITY_PROTOCOL << 8, 4096, 0], 4096, &[]).unwrap().1
    }

    /// Begins one-way DH-HMAC-CHAP without a group, and returns the reply that `key` gives.
    pub fn reply_to_challenge(&mut self, key: &str) -> Vec<u8> {
        let mut negotiation = [0; 72];
        negotiation[7..13].copy_from_slice(&[1, 1, 0, 1, 1, Hash::Sha256 as u8]);
        let challenge = self.converse(&negotiation);
        let (head, value) = Head::read_from_prefix(&challenge).unwrap();
        assert_eq!(head.kind, message::CHALLENGE);
        let answer = Key::parse(&Secret::new(key)).unwrap().answer(&Question {
            hash: Hash::Sha256,
            challenge: &value[..32],
            shared: None,
            sequence: head.sequence.get(),
            transaction: 0,
            is_for_host: true,
            own_nqn: HOST_NQN,
            other_nqn: NQN,
        });
        [
            Head { kind: message::REPLY, hash_bytes: head.hash_bytes, ..Head::default() }.as_bytes(),
            &answer,
            &[0; 32],
        ]
        .concat()
    }
}
