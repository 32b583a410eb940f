//! The hosts' I/O, each checked against the reference model.

use std::ops::Range;

use futures::future::join_all;
use tierline_engine::format::SyncMode;
use tierline_engine::{Engine, Extent, Failure, Pool, VolumeHandle};
use tierline_reactor::Payload;

use super::hardware::Harm;
use super::{CHUNK_SECTORS, SECTOR, VOLUME_BYTES, Volume, World};
use crate::model::{Stamp, TWIN_STAMPS, contents};

impl World {
    pub(super) async fn read_everything(&self, engine: &Engine, pool: &Pool) {
        let relatives = self.relatives();
        let volumes = self.volumes.iter().chain(relatives.iter().map(|relative| &relative.volume));
        join_all(volumes.map(|it| self.read_areas(engine, it, pool.handle(pool.id_of(&it.name).unwrap()))))
            .await;
    }

    /// The same for the hosts' volumes once they have been written to.
    pub(super) async fn read_written(&self, engine: &Engine, pool: &Pool) {
        for (volume, handle) in self.volumes.iter().zip(self.handles(pool)) {
            join_all(volume.areas.iter().map(|area| self.read(engine, volume, handle, area.clone(), false)))
                .await;
        }
    }

    /// For a snapshot, or a volume that nothing has written to since the restart.
    pub(super) async fn read_areas(&self, engine: &Engine, volume: &Volume, handle: VolumeHandle) {
        join_all(
            volume
                .areas
                .iter()
                .map(|area| self.read(engine, volume, handle, area.start - 9..area.end + 9, true)),
        )
        .await;
    }

    pub(super) async fn operate(&self, engine: &Engine, volume: &Volume, handle: VolumeHandle) {
        let area = volume.areas[self.pick(0..volume.areas.len() as u64) as usize].clone();
        let mut start = self.pick(area.clone());
        let mut len = self.pick(1..[9, 17, 40, 160][self.pick(0..4) as usize]);
        if self.one_in(3) {
            (start, len) = ((start / 8 * 8).max(area.start), len.next_multiple_of(8));
        }
        let sectors = start..area.end.min(start + len);
        let stream =
            area.clone().step_by(self.pick(60..100) as usize).map(|start| start..area.end.min(start + 100));
        let first_chunk = area.start.next_multiple_of(CHUNK_SECTORS);
        let chunk = first_chunk..first_chunk + CHUNK_SECTORS;
        match self.pick(0..100) {
            0..25 if chunk.end <= area.end => {
                self.write(engine, volume, handle, chunk).await;
                self.tally.borrow_mut().whole_chunks_written += 1;
            }
            0..40 => self.write(engine, volume, handle, sectors).await,
            40..45 => self.compare_and_write(engine, volume, handle, start).await,
            45..47 => self.check_extent(engine, volume, handle, start).await,
            47..49 => {
                // Setting no bits rewrites the sectors as they are, whatever else is writing them.
                let zeros = vec![0; ((sectors.end - sectors.start) * SECTOR) as usize];
                let result =
                    engine.set_bits(handle, &mut Payload::copy_of(start * SECTOR, &zeros), false).await;
                self.note_at(sectors, result);
            }
            49..80 => self.read(engine, volume, handle, sectors, false).await,
            80..84 => self.write(engine, volume, handle, area.start + self.pick(0..20)..area.end).await,
            84 => {
                for sectors in stream {
                    self.write(engine, volume, handle, sectors).await;
                }
            }
            85..87 => {
                for sectors in stream {
                    self.read(engine, volume, handle, sectors, false).await;
                }
            }
            87..93 => self.discard(engine, volume, handle, sectors).await,
            93 => {
                self.discard(
                    engine,
                    volume,
                    handle,
                    area.start - self.pick(0..16)
                        ..(area.end + self.pick(0..400) * CHUNK_SECTORS).min(VOLUME_BYTES / SECTOR),
                )
                .await
            }
            _ => {
                let began = volume.model.borrow_mut().tick();
                if self.note(engine.flush(handle).await) {
                    volume.model.borrow_mut().flushed(began);
                }
            }
        }
    }

    async fn write(&self, engine: &Engine, volume: &Volume, handle: VolumeHandle, sectors: Range<u64>) {
        self.stamp.set(self.stamp.get() + 1);
        let is_twin = self.deduplicates && self.one_in(2);
        let stamp = if is_twin { 1 + self.pick(0..TWIN_STAMPS.into()) as Stamp } else { self.stamp.get() };
        let start = self.pick(sectors.clone());
        let zeros = start..if self.one_in(8) { sectors.end.min(start + self.pick(0..100)) } else { start };
        let parts = [(sectors.start..start, stamp), (zeros.clone(), 0), (zeros.end..sectors.end, stamp)];
        let data: Vec<_> = parts
            .iter()
            .flat_map(|(sectors, stamp)| sectors.clone().map(|sector| contents(sector, *stamp)))
            .collect();
        let (force, mut data) =
            (self.one_in(5), Payload::copy_of(sectors.start * SECTOR, data.as_flattened()));
        let begun = parts
            .map(|(sectors, stamp)| (volume.model.borrow_mut().begin_write(sectors.clone(), stamp), sectors));
        let succeeded = self.note_at(sectors.clone(), engine.write(handle, &mut data, force).await);
        for (began, sectors) in begun {
            volume.model.borrow_mut().end_write(
                sectors,
                began,
                succeeded,
                force || volume.sync == SyncMode::Always,
            );
        }
        self.tally.borrow_mut().writes_acknowledged += u64::from(succeeded);
    }

    /// Copies whole blocks from one volume to the same place in the other, if they can be shared.
    pub(super) async fn copy(&self, engine: &Engine, handles: &[VolumeHandle], from: usize) {
        let [source, volume] = [from, 1 - from].map(|index| &self.volumes[index]);
        let area = &source.areas[self.pick(0..source.areas.len() as u64) as usize];
        let start = self.pick(area.clone()).next_multiple_of(8);
        let sectors = start..(area.end / 8 * 8).min((start + 1).next_multiple_of(CHUNK_SECTORS));
        if sectors.is_empty() {
            return;
        }
        let read_at = source.model.borrow_mut().tick();
        let began = volume.model.borrow_mut().begin_copy(sectors.clone());
        let [from, to] = [from, 1 - from].map(|index| (handles[index], start * SECTOR));
        let shared = engine.share_blocks(from, to, (sectors.end - start) * SECTOR).await;
        let model = &mut *volume.model.borrow_mut();
        if shared == Ok(false) {
            return sectors.for_each(|sector| model.withdraw_write(sector, began));
        }
        model.narrow_copy(sectors.clone(), began, (&source.model.borrow(), read_at));
        model.end_write(sectors.clone(), began, self.note_at(sectors, shared.map(drop)), true);
        self.tally.borrow_mut().copies_shared += u64::from(shared.is_ok());
    }

    async fn compare_and_write(&self, engine: &Engine, volume: &Volume, handle: VolumeHandle, sector: u64) {
        self.stamp.set(self.stamp.get() + 1);
        let expected =
            contents(sector, if self.one_in(4) { 0 } else { volume.model.borrow().latest(sector) });
        let data = contents(sector, self.stamp.get());
        let began = volume.model.borrow_mut().begin_write(sector..sector + 1, self.stamp.get());
        let result = engine.compare_and_write(handle, &expected, sector * SECTOR, &data, false).await;
        let model = &mut *volume.model.borrow_mut();
        if let Err(Failure::Miscompare(_)) = result {
            self.tally.borrow_mut().compares_missed += 1;
            return model.withdraw_write(sector, began);
        }
        if result.is_ok() {
            model.check(sector, &expected, began, false);
            self.tally.borrow_mut().compares_matched += 1;
        }
        let succeeded = self.note_at(sector..sector + 1, result);
        model.end_write(sector..sector + 1, began, succeeded, volume.sync == SyncMode::Always);
    }

    /// A host that copies a volume skips what it is told is unwritten.
    async fn check_extent(&self, engine: &Engine, volume: &Volume, handle: VolumeHandle, sector: u64) {
        let began = volume.model.borrow_mut().tick();
        let extent = engine.extent(handle, sector * SECTOR).await;
        self.note(extent.map(drop));
        if let Ok(Extent { end, is_written: false }) = extent {
            let zeros = vec![0; (end - sector * SECTOR).min(64 << 10) as usize];
            volume.model.borrow_mut().check(sector, &zeros, began, false);
        }
    }

    async fn discard(&self, engine: &Engine, volume: &Volume, handle: VolumeHandle, sectors: Range<u64>) {
        let began = volume.model.borrow_mut().begin_write(sectors.clone(), 0);
        let result =
            engine.discard(handle, sectors.start * SECTOR, (sectors.end - sectors.start) * SECTOR).await;
        // Discarding a part of a block is a write, which needs space if that is compressed or shared.
        let is_whole = sectors.start.is_multiple_of(8) && sectors.end.is_multiple_of(8);
        assert!(result != Err(Failure::NoSpace) || self.family.has_had_snapshots() || !is_whole);
        volume.model.borrow_mut().end_write(sectors.clone(), began, self.note_at(sectors, result), true);
    }

    async fn read(
        &self,
        engine: &Engine,
        volume: &Volume,
        handle: VolumeHandle,
        sectors: Range<u64>,
        quiet: bool,
    ) {
        let mut data =
            Payload::recycled(sectors.start * SECTOR, ((sectors.end - sectors.start) * SECTOR) as usize);
        let began = volume.model.borrow_mut().tick();
        let result = engine.read(handle, &mut data).await;
        assert_ne!(result, Err(Failure::NoSpace));
        if self.note_at(sectors.clone(), result) {
            volume.model.borrow_mut().check(sectors.start, data.bytes(), began, quiet);
            self.tally.borrow_mut().reads_checked += 1;
        } else if self.harm.get() == Harm::Blocks && sectors.end - sectors.start > 8 {
            // What lies beside the damage has to be there.
            let middle = sectors.start.midpoint(sectors.end);
            for half in [sectors.start..middle, middle..sectors.end] {
                Box::pin(self.read(engine, volume, handle, half, quiet)).await;
            }
        }
    }

    /// As [`Self::note`], for I/O that damage to its own sectors may fail.
    fn note_at(&self, sectors: Range<u64>, result: Result<(), Failure>) -> bool {
        if result == Err(Failure::Checksum) {
            tracing::info!("sectors {sectors:?} are lost");
        }
        !(result == Err(Failure::Checksum) && self.damage.touches(sectors)) && self.note(result)
    }

    /// Says whether an I/O succeeded, and insists on a reason if not.
    pub(super) fn note(&self, result: Result<(), Failure>) -> bool {
        match result {
            Ok(()) => {}
            Err(Failure::NoSpace) => self.tally.borrow_mut().failed_for_space += 1,
            Err(Failure::Device(_)) if self.faulty.get() => self.tally.borrow_mut().failed_for_faults += 1,
            Err(Failure::Checksum) if self.harm.get() == Harm::Reckless => {
                self.tally.borrow_mut().failed_for_faults += 1
            }
            Err(failure) => panic!("an I/O failed for no reason: {failure}"),
        }
        result.is_ok()
    }
}
