//! INQUIRY and its vital product data (SPC-4 6.6 and 7.8, SBC-3 6.6).

use tierline_target::copy::PIECE_BYTES;
use tierline_target::{Export, Nexus, Unit};

use crate::block::{REPEATED_SECTORS_MAX, UNMAP_RANGES_MAX, UNMAP_SECTORS_MAX, sectors_per_block};
use crate::cdb::Cdb;
use crate::wire::Data;
use crate::{Sense, TRANSFER_BYTES_MAX};

const VENDOR: &[u8; 8] = b"TIERLINE";
const DISK: u8 = 0x00;
const NO_UNIT: u8 = 0x7f;
const PAGES: [u8; 6] = [0x00, 0x80, 0x83, 0xb0, 0xb1, 0xb2];

pub fn answer(cdb: &Cdb, export: &Export, nexus: Option<&Nexus>) -> Result<Vec<u8>, Sense> {
    let (wants_page, page) = (cdb.flags & 1 != 0, cdb.bytes[2]);
    if !wants_page {
        return if page == 0 {
            Ok(standard(nexus.map_or(NO_UNIT, |_| DISK), export))
        } else {
            Err(Sense::invalid_field(2))
        };
    }
    let Nexus { unit, .. } = nexus.ok_or(Sense::UNIT_NOT_SUPPORTED)?;
    let body = match page {
        0x00 => Data::of(&PAGES),
        0x80 => Data::of(serial(unit).as_bytes()),
        0x83 => identification(unit, export),
        0xb0 => limits(unit),
        // A volume has no one rotation rate or form factor.
        0xb1 => Data::of(&[0; 60]),
        0xb2 => {
            const UNMAP_AND_WRITE_SAME_TO_ZEROS: u8 = 0xe4;
            const THIN: u8 = 0x02;
            Data::of(&[0, UNMAP_AND_WRITE_SAME_TO_ZEROS, THIN, 0])
        }
        _ => return Err(Sense::invalid_field(2)),
    };
    Ok(Data::of(&[DISK, page]).counted(2, &body.0).0)
}

fn standard(kind: u8, export: &Export) -> Vec<u8> {
    const SPC_4: u8 = 6;
    const HIERARCHICAL_LUNS: u8 = 0x12;
    const THIRD_PARTY_COPY: u8 = 0x08;
    const IMPLICIT_ALUA: u8 = 0x10;
    const SEVERAL_PORTS: u8 = 0x10;
    const QUEUING: u8 = 0x02;
    /// SAM-5, iSCSI, SPC-4 and SBC-3.
    const VERSIONS: [u16; 4] = [0x00a0, 0x0960, 0x0460, 0x04c0];
    let revision = concat!(env!("CARGO_PKG_VERSION_MAJOR"), ".", env!("CARGO_PKG_VERSION_MINOR"));
    let names =
        Data::of(VENDOR).bytes(b"volume").padded(24, b' ').bytes(revision.as_bytes()).padded(28, b' ');
    let (alua, ports) = export.failover_node().map_or((0, 0), |_| (IMPLICIT_ALUA, SEVERAL_PORTS));
    let rest = Data::of(&[THIRD_PARTY_COPY | alua, ports, QUEUING]).bytes(&names.0).padded(53, 0);
    let rest = rest.bytes(VERSIONS.map(u16::to_be_bytes).as_flattened()).padded(91, 0);
    Data::of(&[kind, 0, SPC_4, HIERARCHICAL_LUNS]).counted(1, &rest.0).0
}

fn serial(unit: &Unit) -> String {
    format!("{:032x}", u128::from_be_bytes(unit.uuid))
}

/// Format 6, which ESXi needs for copies: a locally administered company, and 100 bits of the UUID.
pub fn naa(unit: &Unit) -> [u8; 16] {
    const FORMAT_AND_COMPANY: u128 = 0x602_746c;
    (FORMAT_AND_COMPANY << 100 | u128::from_be_bytes(unit.uuid) >> 28).to_be_bytes()
}

fn identification(unit: &Unit, export: &Export) -> Data {
    // All the portals of a node are in one group, which is one port.
    let (iqn, port) = (export.iqn.as_deref().unwrap_or_default(), u64::from(export.port_number()));
    // The first byte has the protocol and the encoding, and the second what is named, and how.
    let designators: [([u8; 3], &[u8]); 6] = [
        ([0x01, 0x03, 0], &naa(unit)),
        ([0x02, 0x01, 0], &Data::of(VENDOR).bytes(serial(unit).as_bytes()).0),
        ([0x51, 0x94, 0], &Data::default().number(4, port).0),
        ([0x53, 0x98, 0], &Data::name(&format!("{iqn},t,0x{port:04x}")).0),
        ([0x53, 0xa8, 0], &Data::name(iqn).0),
        ([0x51, 0x95, 0], &Data::default().number(4, port).0),
    ];
    // The last is the port's group, which only ALUA has.
    designators[..5 + usize::from(export.failover_node().is_some())]
        .iter()
        .fold(Data::default(), |data, (head, name)| data.bytes(head).counted(1, name))
}

fn limits(unit: &Unit) -> Data {
    const WRITE_SAME_NEEDS_A_COUNT: u8 = 1;
    const COMPARE_AND_WRITE_SECTORS: u8 = 1;
    const ALIGNED_AT_ZERO: u64 = 1 << 31;
    let (sector, block) = (u64::from(unit.sector_bytes), sectors_per_block(unit));
    Data::of(&[WRITE_SAME_NEEDS_A_COUNT, COMPARE_AND_WRITE_SECTORS])
        .number(2, block)
        .number(4, TRANSFER_BYTES_MAX as u64 / sector)
        .number(4, PIECE_BYTES / sector)
        .number(4, 0)
        .number(4, UNMAP_SECTORS_MAX)
        .number(4, UNMAP_RANGES_MAX as u64)
        .number(4, block)
        .number(4, ALIGNED_AT_ZERO)
        .number(8, REPEATED_SECTORS_MAX)
        .padded(60, 0)
}
