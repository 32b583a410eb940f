//! Mode pages (SPC-4 7.5, SBC-3 6.5). A host can change two bits, until the next reset or restart.

use tierline_target::{Alert, Attention, Audience, Backend, Nexus, Unit};

use crate::cdb::Cdb;
use crate::wire::{Data, field};
use crate::{Failure, Sense};

const ERROR_RECOVERY: u8 = 0x01;
const CACHING: u8 = 0x08;
const CONTROL: u8 = 0x0a;
const EXCEPTIONS: u8 = 0x1c;
const PAGES: [u8; 4] = [ERROR_RECOVERY, CACHING, CONTROL, EXCEPTIONS];
const ALL_PAGES: u8 = 0x3f;

/// In bytes 2 and 4 of the control page.
const DESCRIPTOR_SENSE: u8 = 0x04;
const SOFTWARE_WRITE_PROTECT: u8 = 0x08;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Changeable {
    descriptor_sense: bool,
    write_protected: bool,
}

fn page(code: u8, unit: &Unit, settings: Changeable) -> Option<Vec<u8>> {
    const WRITE_CACHE: u8 = 0x04;
    const ANY_ORDER: u8 = 0x10;
    const ABORTED_TASKS_GET_STATUS: u8 = 0x40;
    const NO_EXCEPTIONS: u8 = 0x08;
    let bit = |is_set, bit| if is_set { bit } else { 0 };
    let body = match code {
        ERROR_RECOVERY => Data::of(&[0; 10]),
        CACHING => Data::of(&[bit(unit.volatile, WRITE_CACHE)]).padded(18, 0),
        CONTROL => Data::of(&[
            bit(settings.descriptor_sense, DESCRIPTOR_SENSE),
            ANY_ORDER,
            bit(settings.write_protected, SOFTWARE_WRITE_PROTECT),
            ABORTED_TASKS_GET_STATUS,
        ])
        .padded(10, 0),
        EXCEPTIONS => Data::of(&[NO_EXCEPTIONS]).padded(10, 0),
        _ => return None,
    };
    Some(Data::of(&[code]).counted(1, &body.0).0)
}

fn changeable_bits(code: u8, unit: &Unit) -> Option<Vec<u8>> {
    let mut bits = page(code, unit, Changeable { descriptor_sense: true, write_protected: true })?;
    bits.iter_mut().zip(page(code, unit, Changeable::default())?).skip(2).for_each(|(on, off)| *on ^= off);
    Some(bits)
}

pub fn sense(cdb: &Cdb, nexus: &Nexus) -> Result<Vec<u8>, Sense> {
    const NO_BLOCK_DESCRIPTOR: u8 = 0x08;
    const LONG_ADDRESSES: u8 = 0x10;
    const TAKES_DPO_AND_FUA: u8 = 0x10;
    let (unit, state, wanted) = (&nexus.unit, nexus.unit.state(), cdb.bytes[2] & ALL_PAGES);
    if !matches!(cdb.bytes[3], 0x00 | 0xff) {
        return Err(Sense::invalid_field(3));
    }
    let current =
        Changeable { descriptor_sense: state.descriptor_sense, write_protected: state.write_protected };
    let mut pages = Vec::new();
    for code in if wanted == ALL_PAGES { &PAGES[..] } else { std::slice::from_ref(&wanted) } {
        let values = match cdb.bytes[2] >> 6 {
            0 => page(*code, unit, current),
            1 => changeable_bits(*code, unit),
            2 => page(*code, unit, Changeable::default()),
            _ => return Err(Sense::SAVING_NOT_SUPPORTED),
        };
        pages.extend(values.ok_or(Sense::invalid_field(2))?);
    }
    let block = match cdb.flags {
        flags if flags & NO_BLOCK_DESCRIPTOR != 0 => Data::default(),
        flags if flags & LONG_ADDRESSES != 0 && cdb.len == 10 => {
            Data::default().number(8, unit.sectors()).number(8, unit.sector_bytes.into())
        }
        _ => Data::default().number(4, unit.sectors()).number(4, unit.sector_bytes.into()),
    };
    let header = Data::of(&[0, u8::from(nexus.is_read_only()) << 7 | TAKES_DPO_AND_FUA]);
    let (header, width) =
        if cdb.len == 6 { (header, 1) } else { (header.bytes(&[(block.0.len() == 16).into(), 0]), 2) };
    Ok(Data::default().counted(width, &header.counted(width, &block.0).bytes(&pages).0).0)
}

pub async fn select(backend: &impl Backend, nexus: &Nexus, cdb: &Cdb, list: &[u8]) -> Result<(), Failure> {
    let Some(new) = parse_selection(cdb, &nexus.unit, list)? else { return Ok(()) };
    let port = nexus.session.port.clone();
    let changed = backend.change(&nexus.unit, move |state, alerts| {
        if (state.descriptor_sense, state.write_protected) != (new.descriptor_sense, new.write_protected) {
            (state.descriptor_sense, state.write_protected) = (new.descriptor_sense, new.write_protected);
            alerts.push(Alert(Audience::AllBut(port), Attention::ModesChanged));
        }
    });
    changed.await?;
    // A host may protect a volume in order to copy it, and expects that to be on the medium.
    Ok(if new.write_protected { nexus.flush(backend).await } else { Ok(()) }?)
}

fn parse_selection(cdb: &Cdb, unit: &Unit, list: &[u8]) -> Result<Option<Changeable>, Sense> {
    if list.is_empty() {
        return Ok(None);
    }
    let header = if cdb.len == 6 { 4 } else { 8 };
    let block_bytes = field(list, if cdb.len == 6 { 3..4 } else { 6..8 }) as usize;
    let mut pages = list.get(header + block_bytes..).ok_or(Sense::PARAMETER_LIST_LENGTH_ERROR)?;
    let sector_bytes = field(list, header + block_bytes - 3..header + block_bytes);
    if block_bytes > 0 && sector_bytes != u64::from(unit.sector_bytes) {
        return Err(Sense::INVALID_PARAMETER);
    }
    let mut selected = None;
    while let Some(code) = pages.first().map(|code| code & 0x7f) {
        let given;
        (given, pages) = pages
            .split_at_checked(2 + field(pages, 1..2) as usize)
            .ok_or(Sense::PARAMETER_LIST_LENGTH_ERROR)?;
        let is_set = |byte: usize, bit| given.get(byte).is_some_and(|byte| byte & bit != 0);
        let settings = Changeable {
            descriptor_sense: is_set(2, DESCRIPTOR_SENSE),
            write_protected: is_set(4, SOFTWARE_WRITE_PROTECT),
        };
        if page(code, unit, settings).is_none_or(|possible| possible[1..] != given[1..]) {
            return Err(Sense::INVALID_PARAMETER);
        }
        selected = (code == CONTROL).then_some(settings).or(selected);
    }
    Ok(selected)
}
