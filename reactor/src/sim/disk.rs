//! A simulated disk, as unkind as [`crate::device`] allows.
//!
//! Requests complete in any order. A power cut keeps, loses or tears each unflushed write on its own. A
//! failed write may have reached any of its sectors. Space never written, or discarded, holds junk.
//! It can also grow bad sectors, and suffer an [`Outage`].

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::rc::Rc;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use rustc_hash::FxHashMap;

use crate::device::{Channel, Device, IoError, Operation, Request};
use crate::{ALIGNMENT as PAGE, spawn, time};

const SECTOR: usize = 512;
const JUNK: u8 = 0xa5;
const STALL_POLL_INTERVAL: Duration = Duration::from_millis(20);

/// The chance that each kind of request fails.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Faults {
    pub read: f64,
    pub write: f64,
    pub flush: f64,
    /// That a write succeeds, and lands nowhere.
    pub lost: f64,
    /// That it lands on other data.
    pub misdirected: f64,
    /// How many writes are lost or misdirected at most.
    pub silent_max: u64,
    /// That a request never ends.
    pub hang: f64,
}

impl Faults {
    pub const NONE: Self = Self {
        read: 0.0,
        write: 0.0,
        flush: 0.0,
        lost: 0.0,
        misdirected: 0.0,
        silent_max: u64::MAX,
        hang: 0.0,
    };
    pub const DEAD: Self = Self { read: 1.0, write: 1.0, flush: 1.0, ..Self::NONE };
}

/// Trouble that does not come from the disk, and that ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outage {
    /// No request ends meanwhile.
    Stall,
    /// Every request fails with this, as without a cable. A flush that fails takes the unflushed writes along.
    Errors(IoError),
    /// Writes fail with this, as on a full filesystem.
    WriteErrors(IoError),
}

/// A page that cannot be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BadSector {
    pub error: IoError,
    /// Whether writing it fails too. If not, that mends it.
    pub is_unwritable: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DiskCounts {
    pub reads: u64,
    pub writes: u64,
    pub bytes_written: u64,
    pub bytes_discarded: u64,
    pub writes_lost: u64,
    pub writes_misdirected: u64,
}

#[derive(Clone, Default)]
struct Pages(FxHashMap<u64, Arc<[u8; PAGE]>>);

#[derive(Clone)]
struct Write {
    first_page: u64,
    pages: Vec<Arc<[u8; PAGE]>>,
}

impl Pages {
    fn apply(&mut self, write: &Write) {
        self.0.extend((write.first_page..).zip(write.pages.iter().cloned()));
    }

    fn get(&self, page: u64) -> [u8; PAGE] {
        self.0.get(&page).map_or([JUNK; PAGE], |page| **page)
    }

    /// What `write` comes to if, over these pages, it is kept, lost or torn.
    fn mangle(&self, mut write: Write, rng: &mut fastrand::Rng) -> Write {
        match rng.u8(..3) {
            0 => {}
            1 => write.pages.clear(),
            _ => {
                for (number, page) in (write.first_page..).zip(&mut write.pages) {
                    let old = self.get(number);
                    let sectors = Arc::make_mut(page).chunks_mut(SECTOR).zip(old.chunks(SECTOR));
                    sectors.filter(|_| rng.bool()).for_each(|(sector, old)| sector.copy_from_slice(old));
                }
            }
        }
        write
    }
}

struct State {
    rng: fastrand::Rng,
    faults: Faults,
    outage: Option<Outage>,
    /// By page.
    bad_sectors: BTreeMap<u64, BadSector>,
    /// Pages whose bad sectors heal only when one write covers them all.
    joined: Range<u64>,
    counts: DiskCounts,
    visible: Pages,
    durable: Pages,
    /// Completed writes in order, each with the tick of its completion.
    unflushed: VecDeque<(u64, Write)>,
    /// Writes by the tick of their submission.
    in_flight: BTreeMap<u64, Write>,
    ticks: u64,
}

impl State {
    fn tick(&mut self) -> u64 {
        self.ticks += 1;
        self.ticks
    }

    fn land(&mut self, write: Write) {
        self.visible.apply(&write);
        let tick = self.tick();
        self.unflushed.push_back((tick, write));
    }

    fn land_mangled(&mut self, write: Write) {
        let write = self.visible.mangle(write, &mut self.rng);
        self.land(write);
    }

    fn land_or_stray(&mut self, mut write: Write, disk_bytes: u64) {
        let Faults { lost, misdirected, silent_max, .. } = self.faults;
        let chance = if lost + misdirected > 0.0 && silent_max > 0 { self.rng.f64() } else { 1.0 };
        if chance >= lost + misdirected {
            return self.land(write);
        }
        self.faults.silent_max -= 1;
        if chance < lost || self.visible.0.is_empty() {
            self.counts.writes_lost += 1;
            return;
        }
        self.counts.writes_misdirected += 1;
        let victim = self.visible.0.keys().nth(self.rng.usize(..self.visible.0.len())).copied().unwrap_or(0);
        write.first_page = victim.min(disk_bytes / PAGE as u64 - write.pages.len() as u64);
        self.land(write);
    }

    fn begin(&mut self, request: &Request) -> u64 {
        let tick = self.tick();
        let pages = match (request.source(), request.operation()) {
            (Some(data), _) => {
                // Pages that are alike share their memory, which lets tests fill large disks.
                let runs = data.as_chunks().0.chunk_by(|a, b| a == b);
                runs.flat_map(|run| std::iter::repeat_n(Arc::new(run[0]), run.len())).collect()
            }
            (None, Operation::Discard) => {
                std::iter::repeat_n(Arc::new([JUNK; PAGE]), request.size() / PAGE).collect()
            }
            _ => return tick,
        };
        self.in_flight.insert(tick, Write { first_page: request.offset() / PAGE as u64, pages });
        tick
    }

    fn error_for(&mut self, operation: Operation, pages: Range<u64>) -> Option<IoError> {
        let chance = match operation {
            Operation::Read => self.faults.read,
            Operation::Write | Operation::Discard => self.faults.write,
            Operation::Flush => self.faults.flush,
        };
        let mut bad = self.bad_sectors.range(pages).map(|(_, sector)| sector);
        match (self.outage, operation) {
            _ if self.rng.f64() < chance => Some(IoError::IO),
            (Some(Outage::Errors(error)), _) | (Some(Outage::WriteErrors(error)), Operation::Write) => {
                Some(error)
            }
            (_, Operation::Read) => bad.next().map(|sector| sector.error),
            (_, Operation::Write) => bad.find(|sector| sector.is_unwritable).map(|sector| sector.error),
            _ => None,
        }
    }

    fn lose_unflushed(&mut self) {
        for (_, write) in self.unflushed.drain(..) {
            let write = self.durable.mangle(write, &mut self.rng);
            self.durable.apply(&write);
        }
        self.visible = self.durable.clone();
    }

    fn end(&mut self, began: u64, request: &mut Request, disk_bytes: u64) -> Result<(), IoError> {
        let (operation, size) = (request.operation(), request.size() as u64);
        let first_page = request.offset() / PAGE as u64;
        let pages = first_page..first_page + size / PAGE as u64;
        let error = self.error_for(operation, pages.clone());
        let fails = error.is_some();
        if operation == Operation::Write && !fails {
            let covers_joined = pages.start <= self.joined.start && self.joined.end <= pages.end;
            let heals = |page: &u64| pages.contains(page) && (covers_joined || !self.joined.contains(page));
            self.bad_sectors.retain(|page, _| !heals(page));
        } else if operation == Operation::Flush && matches!(self.outage, Some(Outage::Errors(_))) {
            self.lose_unflushed();
        }
        match self.in_flight.remove(&began) {
            Some(write) if fails => self.land_mangled(write),
            Some(write) if operation == Operation::Write => self.land_or_stray(write, disk_bytes),
            Some(write) => self.land(write),
            None => {}
        }
        for (number, page) in (first_page..).zip(request.destination().unwrap_or_default().as_chunks_mut().0)
        {
            *page = if fails { [JUNK; PAGE] } else { self.visible.get(number) };
        }
        error.map_or(Ok(()), Err)?;
        match operation {
            Operation::Read => self.counts.reads += 1,
            Operation::Write => {
                self.counts.writes += 1;
                self.counts.bytes_written += size;
            }
            Operation::Discard => self.counts.bytes_discarded += size,
            Operation::Flush => {
                while let Some((_, write)) = self.unflushed.pop_front_if(|(completed, _)| *completed < began)
                {
                    self.durable.apply(&write);
                }
            }
        }
        Ok(())
    }
}

/// A disk that outlives the simulations that use it. Clones are the same disk.
#[derive(Clone)]
pub struct SimDisk {
    name: String,
    size: u64,
    latency: Duration,
    /// The lock is there for `Device: Sync`; a simulation has one thread.
    state: Arc<Mutex<State>>,
}

impl SimDisk {
    /// Requests take up to twice `latency`, and a few take far longer.
    pub fn new(name: &str, size: u64, latency: Duration, seed: u64) -> Self {
        let state = State {
            rng: fastrand::Rng::with_seed(seed),
            faults: Faults::NONE,
            outage: None,
            bad_sectors: BTreeMap::new(),
            joined: 0..0,
            counts: DiskCounts::default(),
            visible: Pages::default(),
            durable: Pages::default(),
            unflushed: VecDeque::new(),
            in_flight: BTreeMap::new(),
            ticks: 0,
        };
        Self { name: name.into(), size, latency, state: Arc::new(Mutex::new(state)) }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
    }

    pub fn set_faults(&self, faults: Faults) {
        self.state().faults = faults;
    }

    pub fn faults(&self) -> Faults {
        self.state().faults
    }

    pub fn counts(&self) -> DiskCounts {
        self.state().counts
    }

    /// The process died: writes in flight may have landed, and nothing becomes durable or is lost yet.
    pub fn kill_process(&self) {
        let mut state = self.state();
        while let Some((_, write)) = state.in_flight.pop_first() {
            state.land_mangled(write);
        }
    }

    pub fn cut_power(&self) {
        self.kill_process();
        self.state().lose_unflushed();
    }

    /// `None` ends it.
    pub fn set_outage(&self, outage: Option<Outage>) {
        self.state().outage = outage;
    }

    /// Makes bad sectors of the pages at these offsets.
    pub fn spoil(&self, offsets: impl IntoIterator<Item = u64>, sector: BadSector) {
        self.state().bad_sectors.extend(offsets.into_iter().map(|offset| (offset / PAGE as u64, sector)));
    }

    /// Spoils a range that only one write of all of it heals, like a physical sector that is larger than a page.
    pub fn spoil_as_one(&self, bytes: Range<u64>, sector: BadSector) {
        self.state().joined = bytes.start / PAGE as u64..bytes.end / PAGE as u64;
        self.spoil(bytes.step_by(PAGE), sector);
    }

    /// The offsets of its bad sectors, and what each is like.
    pub fn bad_sectors(&self) -> Vec<(u64, BadSector)> {
        self.state().bad_sectors.iter().map(|(page, sector)| (page * PAGE as u64, *sector)).collect()
    }

    /// The offsets of the written pages that `select` picks, given each one's offset and contents.
    pub fn find(&self, mut select: impl FnMut(u64, &[u8]) -> bool) -> Vec<u64> {
        let state = self.state();
        let pages = state.visible.0.iter().map(|(number, page)| (number * PAGE as u64, page));
        pages.filter(|(offset, page)| select(*offset, &page[..])).map(|(offset, _)| offset).collect()
    }

    /// Flips a bit at the start of every written page that `select` picks, given its offset and contents.
    /// Returns how many that was.
    pub fn corrupt(&self, mut select: impl FnMut(u64, &[u8]) -> bool) -> usize {
        self.rot(|offset, page| select(offset, page).then_some(8 * 100))
    }

    /// The same with the bit of each page that `select` returns.
    pub fn rot(&self, mut select: impl FnMut(u64, &[u8]) -> Option<usize>) -> usize {
        let state = &mut *self.state();
        let mut count = 0;
        for (number, page) in &mut state.visible.0 {
            if let Some(bit) = select(number * PAGE as u64, &page[..]) {
                Arc::make_mut(page)[bit / 8] ^= 1 << (bit % 8);
                state.durable.0.insert(*number, page.clone());
                count += 1;
            }
        }
        count
    }

    /// The durable pages that hold anything, by number.
    pub fn pages(&self) -> BTreeMap<u64, Vec<u8>> {
        let state = self.state();
        let used = state.durable.0.iter().filter(|(_, page)| ***page != [JUNK; PAGE]);
        used.map(|(number, page)| (*number, page.to_vec())).collect()
    }

    pub fn page(&self, number: u64) -> [u8; PAGE] {
        self.state().visible.get(number)
    }

    /// Changes a page durably.
    pub fn set_page(&self, number: u64, page: &[u8; PAGE]) {
        let (write, state) = (Write { first_page: number, pages: vec![Arc::new(*page)] }, &mut *self.state());
        state.visible.apply(&write);
        state.durable.apply(&write);
    }

    /// Another disk with what is durable on this one now.
    pub fn duplicate(&self) -> Self {
        let copy = Self::new(&self.name, self.size, self.latency, 0);
        let pages = self.state().durable.clone();
        copy.state().visible = pages.clone();
        copy.state().durable = pages;
        copy
    }
}

impl Device for SimDisk {
    fn name(&self) -> &str {
        &self.name
    }

    fn size(&self) -> u64 {
        self.size
    }

    fn channel(&self) -> Rc<dyn Channel> {
        Rc::new(self.clone())
    }
}

impl Channel for SimDisk {
    fn submit(&self, request: Request) {
        let Some(mut request) = request.checked(self.size) else { return };
        let mut state = self.state();
        let began = state.begin(&request);
        let spread = if state.rng.u8(..64) == 0 { 40.0 } else { 2.0 };
        let latency = self.latency.mul_f64(spread * state.rng.f64());
        let (disk, hangs) = (self.clone(), state.faults.hang > 0.0 && state.rng.f64() < state.faults.hang);
        spawn(async move {
            if hangs {
                std::future::pending::<()>().await;
            }
            time::sleep(latency).await;
            while disk.state().outage == Some(Outage::Stall) {
                time::sleep(STALL_POLL_INTERVAL).await;
            }
            let result = disk.state().end(began, &mut request, disk.size);
            request.complete(result);
        });
    }
}
