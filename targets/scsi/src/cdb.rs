//! Command descriptor blocks. One table both decodes them and answers REPORT SUPPORTED OPERATION CODES.

use tierline_target::Access;

use crate::Sense;
use crate::wire::field;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    TestUnitReady,
    RequestSense,
    Inquiry,
    ReportLuns,
    ReportOperations,
    ModeSense,
    ModeSelect,
    Reserve,
    Release,
    ReservationIn,
    ReservationOut,
    ExtendedCopy,
    CopyStatus,
    CopyParameters,
    StartStop,
    PreventRemoval,
    ReadCapacity,
    ReadDefects,
    LbaStatus,
    Read,
    Prefetch,
    Verify,
    Write,
    WriteAndVerify,
    OrWrite,
    CompareAndWrite,
    WriteSame,
    Unmap,
    Synchronize,
    ReportPortGroups,
}

/// What the bytes of a CDB are, after the operation code and before the control byte.
#[derive(Clone, Copy, Debug)]
enum Field {
    /// A byte of which these bits mean something.
    Bits(u8),
    /// The low bits of a byte, which tell commands with one operation code apart.
    Action(u8),
    Address(usize),
    /// Of sectors, or of bytes of parameter data.
    Count(usize),
    Unused(usize),
}

#[derive(Debug)]
pub struct Format {
    pub opcode: u8,
    pub operation: Operation,
    fields: &'static [Field],
}

const DPO_FUA: u8 = 0x18;
const DPO_BYTCHK: u8 = 0x12;

/// The commonest commands come first.
pub const FORMATS: &[Format] = {
    use Field::*;
    use Operation::*;
    const fn of(opcode: u8, operation: Operation, fields: &'static [Field]) -> Format {
        Format { opcode, operation, fields }
    }
    &[
        of(0x28, Read, &[Bits(DPO_FUA), Address(4), Unused(1), Count(2)]),
        of(0x2a, Write, &[Bits(DPO_FUA), Address(4), Unused(1), Count(2)]),
        of(0x88, Read, &[Bits(DPO_FUA), Address(8), Count(4), Unused(1)]),
        of(0x8a, Write, &[Bits(DPO_FUA), Address(8), Count(4), Unused(1)]),
        of(0x00, TestUnitReady, &[Unused(4)]),
        of(0x03, RequestSense, &[Bits(0x01), Unused(2), Count(1)]),
        of(0x08, Read, &[Address(3), Count(1)]),
        of(0x0a, Write, &[Address(3), Count(1)]),
        of(0x12, Inquiry, &[Bits(0x01), Bits(0xff), Count(2)]),
        of(0x15, ModeSelect, &[Bits(0x11), Unused(2), Count(1)]),
        of(0x16, Reserve, &[Unused(4)]),
        of(0x17, Release, &[Unused(4)]),
        of(0x1a, ModeSense, &[Bits(0x08), Bits(0xff), Bits(0xff), Count(1)]),
        of(0x1b, StartStop, &[Bits(0x01), Unused(2), Bits(0xf7)]),
        of(0x1e, PreventRemoval, &[Unused(3), Bits(0x03)]),
        of(0x25, ReadCapacity, &[Unused(8)]),
        of(0x2e, WriteAndVerify, &[Bits(DPO_BYTCHK), Address(4), Unused(1), Count(2)]),
        of(0x2f, Verify, &[Bits(DPO_BYTCHK), Address(4), Unused(1), Count(2)]),
        of(0x34, Prefetch, &[Bits(0x02), Address(4), Unused(1), Count(2)]),
        of(0x35, Synchronize, &[Bits(0x02), Address(4), Unused(1), Count(2)]),
        of(0x37, ReadDefects, &[Unused(1), Bits(0x1f), Unused(4), Count(2)]),
        of(0x41, WriteSame, &[Bits(0x08), Address(4), Unused(1), Count(2)]),
        of(0x42, Unmap, &[Unused(6), Count(2)]),
        of(0x55, ModeSelect, &[Bits(0x11), Unused(5), Count(2)]),
        of(0x56, Reserve, &[Unused(8)]),
        of(0x57, Release, &[Unused(8)]),
        of(0x5a, ModeSense, &[Bits(0x18), Bits(0xff), Bits(0xff), Unused(3), Count(2)]),
        of(0x5e, ReservationIn, &[Action(0), Unused(5), Count(2)]),
        of(0x5e, ReservationIn, &[Action(1), Unused(5), Count(2)]),
        of(0x5e, ReservationIn, &[Action(2), Unused(5), Count(2)]),
        of(0x5e, ReservationIn, &[Action(3), Unused(5), Count(2)]),
        of(0x5f, ReservationOut, &[Action(0), Unused(3), Count(4)]),
        of(0x5f, ReservationOut, &[Action(1), Bits(0xff), Unused(2), Count(4)]),
        of(0x5f, ReservationOut, &[Action(2), Bits(0xff), Unused(2), Count(4)]),
        of(0x5f, ReservationOut, &[Action(3), Unused(3), Count(4)]),
        of(0x5f, ReservationOut, &[Action(4), Bits(0xff), Unused(2), Count(4)]),
        of(0x5f, ReservationOut, &[Action(5), Bits(0xff), Unused(2), Count(4)]),
        of(0x5f, ReservationOut, &[Action(6), Unused(3), Count(4)]),
        of(0x83, ExtendedCopy, &[Action(0), Unused(8), Count(4), Unused(1)]),
        of(0x84, CopyStatus, &[Action(0), Bits(0xff), Unused(7), Count(4), Unused(1)]),
        of(0x84, CopyParameters, &[Action(3), Unused(8), Count(4), Unused(1)]),
        of(0x89, CompareAndWrite, &[Bits(DPO_FUA), Address(8), Unused(3), Count(1), Unused(1)]),
        of(0x8b, OrWrite, &[Bits(DPO_FUA), Address(8), Count(4), Unused(1)]),
        of(0x8e, WriteAndVerify, &[Bits(DPO_BYTCHK), Address(8), Count(4), Unused(1)]),
        of(0x8f, Verify, &[Bits(DPO_BYTCHK), Address(8), Count(4), Unused(1)]),
        of(0x90, Prefetch, &[Bits(0x02), Address(8), Count(4), Unused(1)]),
        of(0x91, Synchronize, &[Bits(0x02), Address(8), Count(4), Unused(1)]),
        of(0x93, WriteSame, &[Bits(0x09), Address(8), Count(4), Unused(1)]),
        of(0x9e, ReadCapacity, &[Action(0x10), Unused(8), Count(4), Unused(1)]),
        of(0x9e, LbaStatus, &[Action(0x12), Address(8), Count(4), Unused(1)]),
        of(0xa0, ReportLuns, &[Unused(1), Bits(0xff), Unused(3), Count(4), Unused(1)]),
        of(
            0xa3,
            ReportOperations,
            &[Action(0x0c), Bits(0x87), Bits(0xff), Bits(0xff), Bits(0xff), Count(4), Unused(1)],
        ),
        of(0xa3, ReportPortGroups, &[Action(0x0a), Unused(4), Count(4), Unused(1)]),
        of(0xa8, Read, &[Bits(DPO_FUA), Address(4), Count(4), Unused(1)]),
        of(0xaa, Write, &[Bits(DPO_FUA), Address(4), Count(4), Unused(1)]),
        of(0xae, WriteAndVerify, &[Bits(DPO_BYTCHK), Address(4), Count(4), Unused(1)]),
        of(0xaf, Verify, &[Bits(DPO_BYTCHK), Address(4), Count(4), Unused(1)]),
        of(0xb7, ReadDefects, &[Bits(0x1f), Unused(4), Count(4), Unused(1)]),
    ]
};

impl Format {
    pub fn action(&self) -> Option<u8> {
        if let Field::Action(action) = self.fields[0] { Some(action) } else { None }
    }

    /// The CDB with each bit set that means something (SPC-4 6.35.3).
    pub fn usage(&self) -> Vec<u8> {
        let fields = self.fields.iter().flat_map(|field| match *field {
            Field::Bits(bits) | Field::Action(bits) => vec![bits],
            Field::Address(3) => vec![0x1f, 0xff, 0xff],
            Field::Address(len) | Field::Count(len) => vec![0xff; len],
            Field::Unused(len) => vec![0; len],
        });
        [self.opcode].into_iter().chain(fields).chain([0]).collect()
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Cdb {
    pub operation: Operation,
    pub bytes: [u8; 16],
    pub len: usize,
    /// Byte 1, unless it is part of the address.
    pub flags: u8,
    pub first: u64,
    /// Of sectors, or of bytes of parameter data.
    pub count: u64,
    count_at: u8,
}

impl Cdb {
    pub fn decode(bytes: [u8; 16]) -> Result<Self, Sense> {
        const NORMAL_ACA_OR_LINK: u8 = 0x05;
        let mut formats = FORMATS.iter().filter(|format| format.opcode == bytes[0]).peekable();
        formats.peek().ok_or(Sense::INVALID_OPCODE)?;
        let format = formats.find(|format| format.action().is_none_or(|action| action == bytes[1] & 0x1f));
        let Format { operation, fields, .. } = *format.ok_or(Sense::invalid_field(1))?;

        let mut cdb = Self { operation, bytes, len: 0, flags: bytes[1], first: 0, count: 0, count_at: 0 };
        let control_at = fields.iter().fold(1, |at, kind| match *kind {
            Field::Bits(_) | Field::Action(_) => at + 1,
            Field::Unused(len) => at + len,
            Field::Address(len) => {
                cdb.first = field(&bytes, at..at + len);
                at + len
            }
            Field::Count(len) => {
                (cdb.count, cdb.count_at) = (field(&bytes, at..at + len), at as u8);
                at + len
            }
        });
        cdb.len = control_at + 1;
        if cdb.len == 6 && matches!(operation, Operation::Read | Operation::Write) {
            (cdb.flags, cdb.first) = (0, cdb.first & 0x1f_ffff);
            cdb.count = if cdb.count == 0 { 256 } else { cdb.count };
        }
        if bytes[control_at] & NORMAL_ACA_OR_LINK != 0 {
            Err(Sense::invalid_field(control_at as u8))
        } else if cdb.flags & cdb.unsupported_flags() != 0 {
            Err(Sense::invalid_field(1))
        } else {
            Ok(cdb)
        }
    }

    /// Those that would change the meaning, so that ignoring them is wrong.
    fn unsupported_flags(&self) -> u8 {
        use Operation::*;
        const PROTECTION: u8 = 0xe0;
        const ONE_BLOCK_FOR_ALL: u8 = 0x04;
        const ANCHOR_AND_ADDRESS_DATA: u8 = 0x16;
        match self.operation {
            Read | Write | OrWrite | CompareAndWrite => PROTECTION,
            Verify | WriteAndVerify => PROTECTION | ONE_BLOCK_FOR_ALL,
            WriteSame => PROTECTION | ANCHOR_AND_ADDRESS_DATA | u8::from(self.len == 10),
            // Anchoring, and saving pages.
            Unmap | ModeSelect => 0x01,
            // Third parties and extents.
            Reserve | Release => 0x11,
            _ => 0,
        }
    }

    pub fn invalid_count(&self) -> Sense {
        Sense::invalid_field(self.count_at)
    }

    pub fn forces_unit_access(&self) -> bool {
        self.flags & 0x08 != 0
    }

    pub fn checks_bytes(&self) -> bool {
        self.flags & 0x02 != 0
    }

    /// SPC-4 5.16.2.4.4, and the capacity, without which Linux cannot join a path to its others.
    pub fn runs_on_standby(&self) -> bool {
        use Operation::*;
        matches!(
            self.operation,
            Inquiry
                | ReportLuns
                | RequestSense
                | ReportPortGroups
                | ReportOperations
                | ModeSense
                | ReadCapacity
                | ReservationIn
                | ReservationOut
        )
    }

    /// SPC-4 5.13.1 and SBC-3 4.17.
    pub fn access(&self) -> Access {
        use Operation::*;
        const START_ONLY: u8 = 0x01;
        match self.operation {
            RequestSense | Inquiry | ReportLuns | ReportPortGroups | ReadCapacity | Reserve | Release => {
                Access::Inquire
            }
            TestUnitReady | ReservationIn | ReservationOut => Access::Test,
            StartStop if self.bytes[4] & 0xf1 == START_ONLY => Access::Test,
            PreventRemoval if self.bytes[4] & 0x03 == 0 => Access::Inquire,
            Read | Prefetch | Verify | LbaStatus | ReadDefects | ModeSense | ReportOperations => Access::Read,
            ModeSelect | Synchronize | StartStop | PreventRemoval => Access::Control,
            ExtendedCopy | CopyStatus | CopyParameters => Access::Control,
            Write | WriteAndVerify | OrWrite | CompareAndWrite | WriteSame | Unmap => Access::Write,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_format_has_the_length_that_its_group_code_says() {
        for format in FORMATS {
            assert_eq!(
                format.usage().len(),
                [6, 10, 10, 0, 16, 12][usize::from(format.opcode >> 5)],
                "{format:?}"
            );
        }
    }
}
