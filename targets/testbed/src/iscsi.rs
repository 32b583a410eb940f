//! An iSCSI initiator's end of one session.

use std::collections::{HashMap, VecDeque};
use std::rc::Rc;

use tierline_iscsi::Connection;
use tierline_iscsi::chap::Algorithm;
use tierline_iscsi::decoder::{Decoder, Piece};
use tierline_iscsi::output::Output;
use tierline_iscsi::pdu::{Digests, Header, NO_TAG, flag, opcode};
use tierline_iscsi::text::{Pairs, binary};
use tierline_policies::access::Secret;

use crate::wire::start_of;
use crate::{Direct, HOST_IQN, IQN, Node, Wire};

/// A login request's flags.
pub mod stage {
    pub const SECURITY: u8 = 0x00;
    pub const END_SECURITY: u8 = 0x81;
    pub const END_LOGIN: u8 = 0x87;
}

pub type Keys = HashMap<String, String>;

/// How a command failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failed {
    /// With the sense key, and the additional code and qualifier.
    Check(u8, u16),
    Conflict,
    Aborted,
    /// The connection ended.
    Unanswered,
}

pub struct Initiator<W = Direct<Connection>> {
    pub wire: W,
    pub name: String,
    pub isid: u64,
    pub lun: u8,
    /// The next command's number, and its tag.
    pub sequence: u32,
    /// The PDU that ended the last command.
    pub ending: Header,
    decoder: Decoder,
    arriving: (Header, Vec<u8>),
    arrived: VecDeque<(Header, Vec<u8>)>,
}

/// A ten-byte CDB.
pub fn sectors(opcode: u8, first: u32, count: u16) -> Vec<u8> {
    [&[opcode, 0][..], &first.to_be_bytes(), &[0], &count.to_be_bytes()].concat()
}

/// Keys are separated by spaces.
pub fn text(keys: &str) -> Vec<u8> {
    keys.split_whitespace().flat_map(|pair| pair.bytes().chain([0])).collect()
}

/// `CHAP_N` and `CHAP_R` for the target's challenge.
pub fn chap_response(challenge: &Keys, secret: &str) -> String {
    let (id, value) = (challenge["CHAP_I"].parse().unwrap(), binary(&challenge["CHAP_C"]).unwrap());
    let algorithm = if challenge["CHAP_A"] == "5" { Algorithm::Md5 } else { Algorithm::Sha256 };
    let digits: String = algorithm
        .respond(id, &Secret::new(secret), &value)
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect();
    format!("CHAP_N=host CHAP_R=0x{digits}")
}

/// Each `isid` is another port of [`HOST_IQN`].
pub fn session(node: &Rc<Node>, isid: u64, keys: &str) -> Initiator {
    Initiator::new(Direct::new(node), isid).logged_in(keys)
}

impl<W: Wire> Initiator<W> {
    pub fn new(wire: W, isid: u64) -> Self {
        let (ending, decoder, arriving, arrived) = Default::default();
        Self {
            wire,
            name: HOST_IQN.into(),
            isid,
            lun: 0,
            sequence: u32::MAX - 8,
            ending,
            decoder,
            arriving,
            arrived,
        }
    }

    /// To [`IQN`], with the first unit attention taken.
    pub fn logged_in(mut self, keys: &str) -> Self {
        self.begin(stage::END_LOGIN, keys).unwrap();
        assert_eq!(self.call(&[0], &[]), Err(Failed::Check(6, 0x2900)));
        self
    }

    /// A login's first request.
    pub fn begin(&mut self, stage: u8, keys: &str) -> Result<Keys, u16> {
        let target = if keys.contains("Discovery") || keys.contains("TargetName") {
            String::new()
        } else {
            format!("TargetName={IQN}")
        };
        self.login(stage, &format!("InitiatorName={} {target} {keys}", self.name))
    }

    /// Begins a login with CHAP, and returns the target's challenge.
    pub fn challenge(&mut self, algorithms: &str) -> Keys {
        assert_eq!(self.begin(stage::END_SECURITY, "AuthMethod=None,CHAP").unwrap()["AuthMethod"], "CHAP");
        self.login(stage::SECURITY, &format!("CHAP_A={algorithms}")).unwrap()
    }

    pub fn login_request(&self, flags: u8) -> Header {
        let (lun, sequence) = ((self.isid << 16).into(), self.sequence.into());
        Header { opcode: opcode::LOGIN | opcode::IMMEDIATE, flags, lun, sequence, ..Header::default() }
    }

    /// Returns the target's keys, or its status.
    pub fn login(&mut self, stage: u8, keys: &str) -> Result<Keys, u16> {
        self.send(self.login_request(stage), &text(keys));
        let (header, answer) = self.answer().ok_or(u16::MAX)?;
        let keys: Keys = Pairs::parse(&answer)
            .unwrap()
            .0
            .into_iter()
            .map(|(key, value)| (key.into(), value.into()))
            .collect();
        let is_on = |digest| keys.get(digest).is_some_and(|choice| choice == "CRC32C");
        self.decoder.digests = Digests { header: is_on("HeaderDigest"), data: is_on("DataDigest") };
        Some((header.data_sequence.get() >> 16) as u16).filter(|status| *status != 0).map_or(Ok(keys), Err)
    }

    /// SendTargets, in however many parts it comes.
    pub fn targets(&mut self) -> Vec<String> {
        let (mut transfer, mut request, mut listed) = (NO_TAG, text("SendTargets=All"), Vec::new());
        loop {
            let header = Header { transfer, ..self.request(opcode::TEXT, flag::FINAL) };
            self.send(header, &std::mem::take(&mut request));
            let (header, part) = self.answer().unwrap();
            (transfer, _) = (header.transfer, listed.extend(part));
            if header.has(flag::FINAL) {
                return String::from_utf8(listed).unwrap().split_terminator('\0').map(String::from).collect();
            }
        }
    }

    pub fn encode(&self, header: Header, data: &[u8]) -> Vec<u8> {
        let mut output = Output { digests: self.decoder.digests, ..Output::default() };
        output.push(header, data);
        start_of(&output.outbox, usize::MAX)
    }

    pub fn send(&mut self, header: Header, data: &[u8]) {
        self.wire.send(&self.encode(header, data));
    }

    /// The next PDU, which must be sound.
    pub fn answer(&mut self) -> Option<(Header, Vec<u8>)> {
        while self.arrived.is_empty() {
            let mut input = &Some(self.wire.receive()).filter(|bytes| !bytes.is_empty())?[..];
            while let Some(piece) = self.decoder.next(&mut input).unwrap() {
                match piece {
                    Piece::Header(header) => self.arriving.0 = header,
                    Piece::Data(data) => self.arriving.1.extend(data),
                    Piece::End => self.arrived.push_back(std::mem::take(&mut self.arriving)),
                }
            }
        }
        self.arrived.pop_front()
    }

    /// With the next number.
    pub fn request(&mut self, opcode: u8, flags: u8) -> Header {
        let (sequence, lun) = (self.sequence, (u64::from(self.lun) << 48).into());
        self.sequence = sequence.wrapping_add(1);
        Header {
            opcode,
            flags,
            lun,
            task: (sequence >> 1 ^ sequence).into(),
            sequence: sequence.into(),
            ..Header::default()
        }
    }

    pub fn command(&mut self, cdb: &[u8], flags: u8, len: usize) -> Header {
        let mut whole = [0; 16];
        whole[..cdb.len()].copy_from_slice(cdb);
        let [window_end, data_sequence, offset, count] = zerocopy::transmute!(whole);
        Header {
            transfer: (len as u32).into(),
            window_end,
            data_sequence,
            offset,
            count,
            ..self.request(opcode::COMMAND, flags)
        }
    }

    /// One sequence of Data-Out PDUs, for a command or an R2T.
    pub fn send_burst(&mut self, cause: &Header, data: &[u8], bytes: std::ops::Range<usize>) {
        let transfer = if cause.kind() == opcode::COMMAND { NO_TAG } else { cause.transfer };
        for (number, start) in (0..).zip(bytes.clone().step_by(8192)) {
            let end = bytes.end.min(start + 8192);
            let (flags, offset) = (if end == bytes.end { flag::FINAL } else { 0 }, (start as u32).into());
            let header = Header {
                flags,
                transfer,
                data_sequence: number.into(),
                offset,
                ..Header::answering(cause, opcode::DATA_OUT)
            };
            self.send(header, &data[start..end]);
        }
    }

    /// Answers R2Ts with `data` until a command ends, and returns what came with it.
    pub fn outcome(&mut self, data: &[u8]) -> Result<Vec<u8>, Failed> {
        let mut read = Vec::new();
        loop {
            let (header, bytes) = self.answer().ok_or(Failed::Unanswered)?;
            let offset = header.offset.get() as usize;
            match (header.kind(), header.status) {
                (opcode::READY_TO_TRANSFER, _) => {
                    self.send_burst(&header, data, offset..offset + header.count.get() as usize)
                }
                (opcode::DATA_IN, 0) if offset == read.len() => read.extend(bytes),
                (opcode::RESPONSE, 0) => {}
                (opcode::RESPONSE, 0x02) => {
                    return Err(Failed::Check(bytes[4], u16::from_be_bytes([bytes[14], bytes[15]])));
                }
                (opcode::RESPONSE, 0x18) => return Err(Failed::Conflict),
                (opcode::RESPONSE, 0x40) => return Err(Failed::Aborted),
                _ => panic!("{header:?}"),
            }
            if header.kind() == opcode::RESPONSE || header.has(flag::STATUS) {
                self.ending = header;
                return Ok(read);
            }
        }
    }

    /// A command without data has room for up to 4 MiB in return.
    pub fn call(&mut self, cdb: &[u8], data: &[u8]) -> Result<Vec<u8>, Failed> {
        let (direction, len) =
            if data.is_empty() { (flag::READ, 4 << 20) } else { (flag::WRITE, data.len()) };
        let command = self.command(cdb, flag::FINAL | direction, len);
        self.send(command, &[]);
        self.outcome(data)
    }

    /// As [`Self::call`], again after each unit attention.
    pub fn insist(&mut self, cdb: &[u8], data: &[u8]) -> Result<Vec<u8>, Failed> {
        let mut outcomes = std::iter::repeat_with(|| self.call(cdb, data)).take(10);
        outcomes.find(|outcome| !matches!(outcome, Err(Failed::Check(6, _)))).unwrap()
    }

    /// PERSISTENT RESERVE OUT.
    pub fn reservation(&mut self, action: u8, kind: u8, keys: [u64; 2]) -> Result<(), Failed> {
        let list = [keys[0], keys[1], 0].map(u64::to_be_bytes);
        self.insist(&[0x5f, action, kind, 0, 0, 0, 0, 0, 24], list.as_flattened()).map(drop)
    }
}
