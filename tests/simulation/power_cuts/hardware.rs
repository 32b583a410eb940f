//! The disks, and what goes wrong with them.
//!
//! Within the tolerance, faults strike only **suspects**: as many disks of each set as it can lose. A disk stays one
//! until it leaves the pool, or a whole scrub has followed its last fault.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use tierline_engine::BLOCK_BYTES;
use tierline_engine::format::{Catalog, DEVICE_HEAD_BYTES, GroupId, GroupRecord, Member, RaidLevel};
use tierline_format::keys::{Holder, PoolKey};
use tierline_reactor::PageCipher;
use tierline_reactor::device::{Device, IoError};
use tierline_reactor::sim::{BadSector, Faults, SimDisk};

use super::Tally;

pub type Maker = fn(&str, u64, u64) -> SimDisk;

/// What Linux gives for a bad sector, from a disk, a bridge or a filesystem. SPDK gives the first and the third.
const BAD_SECTOR_ERRORS: [IoError; 7] = [
    IoError::NODATA,
    IoError::ILSEQ,
    IoError::IO,
    IoError::REMOTEIO,
    IoError::TIMEDOUT,
    IoError::BADMSG,
    IoError::UCLEAN,
];

pub fn any_bad_sector(rng: &mut Rng, is_unwritable: bool) -> BadSector {
    BadSector { error: rng.choice(BAD_SECTOR_ERRORS).unwrap(), is_unwritable }
}

fn misbehaves(disk: &SimDisk) -> bool {
    disk.faults() != Faults::NONE || disk.bad_sectors().iter().any(|(_, sector)| sector.is_unwritable)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Harm {
    /// Errors that pass, on every disk.
    Passing,
    WithinTolerance,
    /// Any disk may die or rot.
    Reckless,
    /// Some blocks lose every copy.
    Blocks,
    None,
}

pub struct Hardware {
    rng: Rng,
    /// For HDDs and for SSDs, each with its size.
    makers: [(Maker, u64); 2],
    made: usize,
    pub disks: Vec<SimDisk>,
    /// With the time of each one's last fault.
    suspects: BTreeMap<String, u64>,
    dead: Vec<String>,
    /// Those that have ever had a fault of their own. No other may be failed.
    pub struck: BTreeSet<String>,
    /// The pool's, as last seen.
    pub catalog: Option<Catalog>,
    pub key: Option<PoolKey>,
    /// It passes for seconds since 1970.
    pub clock: u64,
    pub is_unharmed: bool,
}

impl Hardware {
    pub fn new(rng: Rng, makers: [(Maker, u64); 2]) -> Self {
        let (suspects, dead, struck) = Default::default();
        Self {
            rng,
            makers,
            made: 0,
            disks: Vec::new(),
            suspects,
            dead,
            struck,
            catalog: None,
            key: None,
            clock: 1,
            is_unharmed: true,
        }
    }

    pub fn plug_in(&mut self, is_ssd: bool, count: usize) -> Vec<SimDisk> {
        let ((make, bytes), kind) = (self.makers[usize::from(is_ssd)], if is_ssd { "ssd" } else { "hdd" });
        let new: Vec<_> = (self.made..self.made + count)
            .map(|number| make(&format!("{kind}{number}"), bytes, self.rng.u64(..)))
            .collect();
        self.made += count;
        self.disks.extend(new.iter().cloned());
        new
    }

    pub fn is_suspect(&self, member: &Member) -> bool {
        member.failed || self.suspects.contains_key(&member.name)
    }

    /// Takes in the catalog of a pool that is open and at rest.
    pub fn observe(&mut self, catalog: &Catalog, tally: &mut Tally) {
        for member in catalog.members().filter(|member| member.failed) {
            assert!(self.struck.contains(&member.name), "{} was failed for no fault of its own", member.name);
        }
        if self.catalog.as_ref().is_none_or(|old| !old.members().eq(catalog.members())) {
            let member = |it: &Member| format!("{}{}", it.name, if it.failed { " (failed)" } else { "" });
            tracing::info!("the pool has {:?}", catalog.members().map(member).collect::<Vec<_>>());
        }
        let scrubs = catalog.scrubs;
        let is_member = |name: &str| catalog.members().any(|member| member.name == name);
        let scrubbed_since =
            scrubs.counted_from.filter(|began| scrubs.last_finished > Some(*began)).unwrap_or(0);
        let is_misbehaving =
            |name: &str| self.disks.iter().any(|disk| disk.name() == name && misbehaves(disk));
        self.suspects
            .retain(|name, last| is_member(name) && (*last >= scrubbed_since || is_misbehaving(name)));
        // Some that have left stay plugged in.
        self.disks.retain(|disk| is_member(disk.name()) || self.rng.u8(..16) != 0);

        for old in self.catalog.replace(catalog.clone()).iter() {
            let member_slots =
                old.groups().filter_map(|old| Some((old, catalog.groups().find(|new| new.0 == old.0)?)));
            for ((id, old), (_, new)) in member_slots {
                let replaced =
                    old.members.iter().zip(&new.members).filter(|(old, new)| {
                        old.successor.as_ref().is_some_and(|next| next.uuid == new.uuid)
                    });
                tally.rebuilds[usize::from(id == GroupId::Cache)][new.raid as usize] +=
                    replaced.count() as u64;
            }
            tally.scrubs += u64::from(old.scrubs.last_finished != scrubs.last_finished);
            tally.groups_added += u64::from(catalog.hdd.len() > old.hdd.len());
            tally.groups_removed += u64::from(catalog.hdd.len() < old.hdd.len());
            let is_same_cache =
                old.members().eq(catalog.members()) && old.cache_change == catalog.cache_change;
            tally.journal_moves += u64::from(is_same_cache && old.writing_parts() != catalog.writing_parts());
        }
        self.clock += 1;
    }

    /// A power cycle ends every fault but death, and sometimes that too.
    pub fn restart(&mut self, harm: Harm, passing: Faults, tally: &mut Tally) {
        self.dead.retain(|_| harm == Harm::Reckless || self.rng.u8(..3) != 0);
        for disk in &self.disks {
            if disk.faults() != Faults::NONE {
                self.suspects.entry(disk.name().into()).and_modify(|last| *last = self.clock);
            }
            let is_dead = self.dead.iter().any(|name| name == disk.name());
            tally.stale_returns += u64::from(disk.faults() == Faults::DEAD && !is_dead);
            disk.set_outage(None);
            disk.set_faults(if is_dead { Faults::DEAD } else { passing });
        }
    }

    /// Unplugs the disks that may have missed writes, as nothing could tell that of the last one left.
    pub fn unplug_the_doubtful(&mut self) {
        let members = self.catalog.iter().flat_map(Catalog::members);
        let sound: Vec<_> =
            members.filter(|member| !self.is_suspect(member)).map(|member| member.name.clone()).collect();
        self.struck.extend(self.disks.iter().map(|disk| disk.name().into()));
        self.disks.retain(|disk| sound.iter().any(|name| name == disk.name()));
    }

    /// What a node finds when it boots.
    pub fn present(&mut self) -> Vec<SimDisk> {
        let mut disks = self.disks.clone();
        disks.retain(|disk| disk.faults() != Faults::DEAD || self.rng.bool());
        self.rng.shuffle(&mut disks);
        tracing::info!("the node finds {:?}", disks.iter().map(Device::name).collect::<Vec<_>>());
        disks
    }

    /// The members that may suffer, each with whether its group has redundancy.
    fn victims(&self, harm: Harm) -> Vec<(String, bool)> {
        let Some(catalog) = &self.catalog else { return Vec::new() };
        let next = catalog.cache_change.iter().flat_map(|change| &change.cache);
        let stays = |member: &Member| {
            next.clone().flat_map(GroupRecord::devices).any(|next| next.uuid == member.uuid)
        };
        let mut victims = Vec::new();
        for (id, group) in catalog.groups() {
            let is_weak = |member: &Member| {
                self.is_suspect(member) || member.successor.iter().any(|next| self.is_suspect(next))
            };
            let is_expendable =
                id == GroupId::Cache && group.raid == RaidLevel::None && !catalog.geometry.write_cache;
            for set in group.members.chunks(if group.raid == RaidLevel::Mirror { 2 } else { usize::MAX }) {
                let has_room = set.iter().filter(|member| is_weak(member)).count() < group.raid.tolerance();
                let may_suffer = |member: &&Member| match harm {
                    Harm::Reckless => true,
                    _ if stays(member) => false,
                    _ if is_expendable => !is_weak(member),
                    _ => has_room || is_weak(member),
                };
                let devices = set
                    .iter()
                    .filter(may_suffer)
                    .flat_map(|member| [Some(member), member.successor.as_deref()])
                    .flatten();
                victims.extend(devices.map(|member| (member.name.clone(), !is_expendable)));
            }
        }
        victims
    }

    pub fn strike(&mut self, harm: Harm, tally: &mut Tally) {
        let victims = if matches!(harm, Harm::WithinTolerance | Harm::Reckless) {
            self.victims(harm)
        } else {
            Vec::new()
        };
        let Some((name, is_redundant)) = self.rng.choice(victims) else { return };
        let Some(disk) = self.disks.iter().find(|disk| disk.name() == name).cloned() else { return };
        self.suspects.insert(name.clone(), self.clock);
        self.struck.insert(name.clone());
        self.is_unharmed = false;
        // Without an intact copy, the journal's last commit is as one that the power cut short.
        let cipher = self.cipher_of(&disk);
        let is_spared = |offset, page: &[u8]| {
            harm == Harm::Reckless && &plain(cipher.as_ref(), offset, page)[4..7] == b"tlj"
        };
        let share = [0.01, 0.1, 0.5][self.rng.usize(..3)];
        let kind = self.rng.u8(..if harm == Harm::Reckless { 9 } else { 14 });
        tracing::info!("fault {kind} strikes {name}");
        match kind {
            _ if self.dead.contains(&name) => self.revive(&disk, harm),
            0..3 => self.kill(&disk, tally),
            3..6 => {
                let rng = &mut self.rng;
                let bit = |offset, page: &[u8]| {
                    (rng.f64() < share && !is_spared(offset, page)).then(|| rng.usize(..8 * BLOCK_BYTES))
                };
                tally.pages_rotted += disk.rot(bit) as u64;
            }
            6..9 => {
                let mut offsets =
                    disk.find(|offset, page| self.rng.f64() < share && !is_spared(offset, page));
                // And a run anywhere, written or not.
                let end = [128 << 10, 2 * DEVICE_HEAD_BYTES, disk.size()][self.rng.usize(..3)];
                let run = (self.rng.u64(..end)..disk.size()).step_by(BLOCK_BYTES).take(self.rng.usize(1..40));
                offsets.extend(
                    run.filter(|offset| !is_spared(*offset, &disk.page(offset / BLOCK_BYTES as u64))),
                );
                tally.bad_sectors += offsets.len() as u64;
                let is_unwritable = self.rng.u8(..5) == 0;
                disk.spoil(offsets, any_bad_sector(&mut self.rng, is_unwritable));
            }
            9..13 if is_redundant => {
                disk.set_faults(Faults { lost: 0.05, misdirected: 0.03, ..Faults::NONE })
            }
            9..13 => disk.set_faults(Faults { lost: 0.05, silent_max: 1, ..Faults::NONE }),
            _ => disk.set_faults(Faults {
                read: 0.3 * self.rng.f64(),
                write: 0.3 * self.rng.f64(),
                flush: 0.01,
                ..Faults::NONE
            }),
        }
    }

    fn revive(&mut self, disk: &SimDisk, harm: Harm) {
        if harm != Harm::Reckless {
            self.dead.retain(|name| name != disk.name());
            disk.set_faults(Faults::NONE);
        }
    }

    /// Of a member or a replacement in an encrypted pool.
    pub fn cipher_of(&self, disk: &SimDisk) -> Option<PageCipher> {
        let (key, catalog) = self.key.as_ref().zip(self.catalog.as_ref())?;
        let holders = catalog.hdd.iter().flat_map(Holder::of_hdds).chain(Holder::of_cache(catalog));
        let mut members = catalog.groups().flat_map(|(_, group)| &group.members).zip(holders);
        let found = members
            .find(|(it, _)| it.name == disk.name() || it.successor.iter().any(|it| it.name == disk.name()));
        found.map(|(_, holder)| key.cipher(holder))
    }

    /// A disk that the pool waits for, if it is still plugged in. It may have been brought back to life for this.
    pub fn returning(&mut self, name: &str, harm: Harm) -> Option<SimDisk> {
        let disk = self.disks.iter().find(|disk| disk.name() == name && harm != Harm::Reckless)?.clone();
        if self.rng.bool() {
            self.revive(&disk, harm);
        }
        self.suspects.insert(name.into(), self.clock);
        Some(disk)
    }

    fn kill(&mut self, disk: &SimDisk, tally: &mut Tally) {
        disk.set_faults(Faults::DEAD);
        self.dead.push(disk.name().into());
        tally.devices_lost += 1;
    }

    /// Takes from each set all that it can do without.
    pub fn kill_to_the_limit(&mut self, catalog: &Catalog, tally: &mut Tally) {
        for (_, group) in catalog.groups() {
            for set in group.members.chunks(if group.raid == RaidLevel::Mirror { 2 } else { usize::MAX }) {
                let spare =
                    group.raid.tolerance().saturating_sub(set.iter().filter(|member| member.failed).count());
                for member in self.rng.choose_multiple(set.iter().filter(|member| !member.failed), spare) {
                    self.is_unharmed = false;
                    self.suspects.insert(member.name.clone(), u64::MAX);
                    self.struck.insert(member.name.clone());
                    self.disks.retain(|disk| disk.name() != member.name);
                    tally.devices_lost += 1;
                }
            }
        }
    }
}

/// What the pool makes of a page.
pub fn plain(cipher: Option<&PageCipher>, offset: u64, page: &[u8]) -> Vec<u8> {
    let mut page = page.to_vec();
    if let Some(cipher) = cipher.filter(|_| offset >= DEVICE_HEAD_BYTES) {
        cipher.decrypt(offset / BLOCK_BYTES as u64, &mut page);
    }
    page
}
