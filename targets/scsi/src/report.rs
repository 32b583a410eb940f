//! The commands that list what there is.

use tierline_target::{Export, Session, Unit};

use crate::Sense;

use crate::cdb::{Cdb, FORMATS, Format};
use crate::wire::{Data, field};

/// SPC-4 6.33.
pub fn luns(cdb: &Cdb, session: &Session) -> Result<Vec<u8>, Sense> {
    const WELL_KNOWN_ONLY: u8 = 1;
    let units = match cdb.bytes[2] {
        WELL_KNOWN_ONLY => Vec::new(),
        0 | 2 => {
            session.take_inventory_change();
            session.export.units()
        }
        _ => return Err(Sense::invalid_field(2)),
    };
    let luns: Vec<_> = units.iter().flat_map(|unit| ((unit.number as u64) << 48).to_be_bytes()).collect();
    Ok(Data::default().number(4, luns.len() as u64).padded(8, 0).bytes(&luns).0)
}

/// SPC-4 6.37. Each node has one group of one port. It takes the other node to be in the state that it is not.
pub fn port_groups(cdb: &Cdb, export: &Export) -> Vec<u8> {
    const ACTIVE_AND_STANDBY_SUPPORTED: u8 = 0x05;
    const IMPLICIT_CHANGE: u8 = 0x02;
    let (is_standby, groups) = (export.is_standby(), 1..=export.failover_node().map_or(1, |_| 2));
    let header = if cdb.flags >> 5 == 1 { Data::of(&[0x10, 0, 0, 0]) } else { Data::default() };
    let describe = |list: Data, group: u16| {
        let state = if (group == export.port_number()) == is_standby { 0x2 } else { 0x0 };
        let start = list.bytes(&[state, ACTIVE_AND_STANDBY_SUPPORTED]).number(2, group.into());
        start.bytes(&[0, IMPLICIT_CHANGE, 0, 1]).number(4, group.into())
    };
    Data::default().counted(4, &groups.fold(header, describe).0).0
}

/// SBC-3 5.15 and 5.16.
pub fn capacity(cdb: &Cdb, unit: &Unit) -> Vec<u8> {
    const THIN_AND_READS_ZEROS: u8 = 0xc0;
    let start = |width| Data::default().number(width, unit.sectors() - 1).number(4, unit.sector_bytes.into());
    if cdb.len == 10 {
        return start(4).0;
    }
    // Hosts take the physical block for what a power cut cannot tear, and that is one sector.
    start(8).bytes(&[0, 0, THIN_AND_READS_ZEROS]).padded(32, 0).0
}

/// Empty lists, in the format that was asked for (SBC-3 5.17 and 5.18).
pub fn defects(cdb: &Cdb) -> Vec<u8> {
    let (request, len) = if cdb.len == 10 { (cdb.bytes[2], 4) } else { (cdb.bytes[1], 8) };
    Data::of(&[0, request & 0x1f]).padded(len, 0).0
}

/// SPC-4 6.35.
pub fn operations(cdb: &Cdb) -> Result<Vec<u8>, Sense> {
    const UNSUPPORTED: u8 = 0b001;
    const SUPPORTED: u8 = 0b011;
    let with_timeouts = cdb.bytes[2] & 0x80 != 0;
    // No command states a timeout.
    let timeouts = if with_timeouts { Data::default().counted(2, &[0; 10]).0 } else { Vec::new() };
    let (opcode, action) = (cdb.bytes[3], field(&cdb.bytes, 4..6));
    let mut formats = FORMATS.iter().filter(|format| format.opcode == opcode);
    let has_actions = formats.clone().next().map(|format| format.action().is_some());
    match (cdb.bytes[2] & 0x07, has_actions) {
        (0, _) => {
            let describe = |list: Data, format: &Format| {
                let flags = u8::from(with_timeouts) << 1 | u8::from(format.action().is_some());
                let list = list.bytes(&[format.opcode, 0, 0, format.action().unwrap_or(0), 0, flags]);
                list.number(2, format.usage().len() as u64).bytes(&timeouts)
            };
            Ok(Data::default().counted(4, &FORMATS.iter().fold(Data::default(), describe).0).0)
        }
        (1, Some(true)) | (2, Some(false)) | (4.., _) => Err(Sense::invalid_field(2)),
        _ => Ok(match formats.find(|format| format.action().is_none_or(|own| u64::from(own) == action)) {
            Some(format) => {
                let start = Data::of(&[0, u8::from(with_timeouts) << 7 | SUPPORTED]);
                start.counted(2, &format.usage()).bytes(&timeouts).0
            }
            None => vec![0, UNSUPPORTED, 0, 0],
        }),
    }
}
