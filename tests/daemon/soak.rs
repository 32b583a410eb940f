//! Hosts verify mixed I/O over both protocols for `SOAK_SECONDS`, while everything else happens to the pool.

use std::net::{SocketAddr, TcpStream};
use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use rustix::process::Signal;
use tierline::api::types::{DeviceState, PoolState, PoolStatus};
use tierline_iscsi::pdu::flag;
use tierline_nvme::Status;
use tierline_nvme::command::opcode;
use tierline_perf::host::{Host, Target};
use tierline_reactor::Payload;
use tierline_testbed::iscsi::{Failed, Initiator, sectors, stage};

use crate::harness::{MIB, NQN, Site, eventually};

const HOSTS: u64 = 6;
/// Of each host. Together they are more than twice the cache.
const SECTORS: usize = 48 << 10;
const REQUEST_SECTORS_MAX: usize = 256;
const DEVICES: [&str; 10] = ["h0", "h1", "h2", "h3", "h4", "h5", "f0", "f1", "s0", "s1"];

/// Where NVMe/TCP and iSCSI are.
type Addresses = Mutex<[SocketAddr; 2]>;

/// Each request gives `None` if the connection broke. Any other error is the daemon's fault.
enum Path {
    Nvme(Box<Host>),
    Iscsi(Box<Initiator<TcpStream>>),
}

fn of_nvme<T>(result: anyhow::Result<T>) -> Option<T> {
    result.inspect_err(|error| assert!(!error.is::<Status>(), "{error:#}")).ok()
}

fn of_iscsi<T>(result: Result<T, Failed>) -> Option<T> {
    result.inspect_err(|failed| assert_eq!(*failed, Failed::Unanswered)).ok()
}

impl Path {
    fn open(addresses: &Addresses, is_iscsi: bool, host: u64) -> Self {
        eventually(|| {
            let address = addresses.lock().unwrap()[usize::from(is_iscsi)];
            if !is_iscsi {
                return Host::connect(&Target::new(address, NQN)).ok().map(|host| Self::Nvme(host.into()));
            }
            let wire = TcpStream::connect(address).ok()?;
            wire.set_nodelay(true).and(wire.set_read_timeout(Some(Duration::from_secs(60)))).ok()?;
            let mut initiator = Initiator::new(wire, host + 1);
            initiator.begin(stage::END_LOGIN, "").ok().map(|_| Self::Iscsi(initiator.into()))
        })
    }

    fn read(&mut self, first: u64, count: usize) -> Option<Vec<u8>> {
        match self {
            Self::Nvme(host) => of_nvme(host.read(first * 512, count * 512)).map(|data| data.bytes().into()),
            Self::Iscsi(host) => of_iscsi(host.insist(&sectors(0x28, first as u32, count as u16), &[])),
        }
    }

    fn write(&mut self, first: u64, data: &[u8]) -> Option<()> {
        let cdb = sectors(0x2a, first as u32, (data.len() / 512) as u16);
        match self {
            Self::Nvme(host) => of_nvme(host.write(first * 512, data)),
            Self::Iscsi(host) => of_iscsi(host.insist(&cdb, data)).map(drop),
        }
    }

    fn discard(&mut self, first: u64, count: u64) -> Option<()> {
        let list = [22 << 48 | 16 << 32, first, count << 32].map(u64::to_be_bytes);
        match self {
            Self::Nvme(host) => of_nvme(host.deallocate(first * 512, count * 512)),
            Self::Iscsi(host) => of_iscsi(host.insist(&sectors(0x42, 0, 24), list.as_flattened())).map(drop),
        }
    }

    /// Hangs up on requests in flight. Only iSCSI's is a write, since its next login waits for that.
    fn vanish(self, first: u64, data: &[u8]) {
        match self {
            Self::Nvme(mut host) => {
                for _ in 0..32 {
                    let command = host.command(opcode::READ, first * 512, data.len() as u64);
                    host.queues[0].submit(command, Payload::recycled(0, data.len()), 0);
                }
                let _ = host.queues[0].exchange();
            }
            Self::Iscsi(mut host) => {
                let cdb = sectors(0x2a, first as u32, (data.len() / 512) as u16);
                let command = host.command(&cdb, flag::FINAL | flag::WRITE, data.len());
                host.send(command, &data[..data.len().min(8192)]);
            }
        }
    }
}

/// A host's part of the volume, and what it may hold.
#[derive(Clone)]
struct Region {
    host: u64,
    /// For each sector, the number of its write, or 0 for zeros.
    writes: Vec<u64>,
    /// A write that got no answer, so that each of its sectors is old or new until it has been read.
    doubt: Option<(Range<usize>, u64)>,
    rng: fastrand::Rng,
    next: usize,
    requests: u64,
}

impl Region {
    fn new(host: u64) -> Self {
        Self {
            host,
            writes: vec![0; SECTORS],
            doubt: None,
            rng: fastrand::Rng::with_seed(host),
            next: 0,
            requests: 0,
        }
    }

    fn address(&self, sector: usize) -> u64 {
        self.host * SECTORS as u64 + sector as u64
    }

    fn contents(&self, sector: usize, write: u64) -> [u8; 512] {
        let stamp = if write == 0 { [0; 2] } else { [self.address(sector), write] };
        zerocopy::transmute!([stamp; 32])
    }

    fn verify(&mut self, path: &mut Path, range: Range<usize>) -> Option<()> {
        let data = path.read(self.address(range.start), range.len())?;
        assert_eq!(data.len(), range.len() * 512);
        for (sector, found) in range.zip(data.chunks(512)) {
            if let Some((_, write)) = self.doubt.as_ref().filter(|(range, _)| range.contains(&sector))
                && found == self.contents(sector, *write)
            {
                self.writes[sector] = *write;
            }
            let (address, write) = (self.address(sector), self.writes[sector]);
            assert!(
                found == self.contents(sector, write),
                "sector {address} lacks write {write}: {:?}",
                &found[..16]
            );
        }
        Some(())
    }

    fn verify_all(&mut self, path: &mut Path) {
        for first in (0..SECTORS).step_by(REQUEST_SECTORS_MAX) {
            self.verify(path, first..first + REQUEST_SECTORS_MAX).unwrap();
        }
    }

    /// Picks a request: part of a stream, a hot block, or anything.
    fn pick(&mut self) -> Range<usize> {
        let (first, count) = match self.rng.u8(..8) {
            _ if self.requests % 1024 < 128 => (self.next % SECTORS, 128),
            0..4 => (self.rng.usize(..SECTORS / 64) * 8, 8),
            4..7 => (self.rng.usize(..SECTORS), self.rng.usize(1..=24)),
            _ => (self.rng.usize(..SECTORS), self.rng.usize(1..=REQUEST_SECTORS_MAX)),
        };
        (self.next, self.requests) = (first + count, self.requests + 1);
        first..SECTORS.min(first + count)
    }

    /// Returns the path unless it has ended.
    fn step(&mut self, mut path: Path) -> Option<Path> {
        if let Some((range, _)) = self.doubt.clone() {
            self.verify(&mut path, range)?;
            self.doubt = None;
        }
        let (range, action) = (self.pick(), self.rng.u16(..1000));
        if action < 550 {
            return self.verify(&mut path, range).map(|()| path);
        }
        let (first, write) = (self.address(range.start), if action < 570 { 0 } else { self.requests });
        let data: Vec<_> = range.clone().map(|sector| self.contents(sector, write)).collect();
        self.doubt = Some((range.clone(), write));
        match action {
            ..570 => path.discard(first, range.len() as u64)?,
            999 => {
                let is_iscsi = matches!(path, Path::Iscsi(_));
                path.vanish(first, data.as_flattened());
                self.doubt = self.doubt.take().filter(|_| is_iscsi);
                return None;
            }
            _ => path.write(first, data.as_flattened())?,
        }
        self.writes[range].fill(write);
        self.doubt = None;
        Some(path)
    }

    /// Returns how often it connected. It changes protocol each time, unless iSCSI has left a write hanging.
    fn run(&mut self, addresses: &Addresses, mut goes_on: impl FnMut() -> bool) -> u64 {
        let (mut is_iscsi, mut connections, mut path) = (self.host % 2 == 1, 0, None);
        while goes_on() || self.doubt.is_some() {
            let open = path.take().unwrap_or_else(|| {
                let must_stay = is_iscsi && self.doubt.is_some();
                (is_iscsi, connections) = (must_stay || !is_iscsi, connections + 1);
                Path::open(addresses, is_iscsi, self.host)
            });
            path = self.step(open).filter(|_| self.rng.u16(..2000) > 0);
        }
        connections
    }
}

struct Administrator<'a> {
    site: Site,
    addresses: &'a Addresses,
    /// No other host writes here, so it is known what each snapshot has.
    region: Region,
    snapshots: Vec<(String, Region)>,
    rng: fastrand::Rng,
}

impl Administrator<'_> {
    fn pool(&self) -> PoolStatus {
        self.site.status().pools.remove(0)
    }

    fn restart(&mut self, signal: Signal) {
        self.site.signal(signal);
        self.site.start("");
        let node = self.site.status().node;
        *self.addresses.lock().unwrap() = [node.nvme[0], node.iscsi[0]];
    }

    fn snapshot(&mut self, round: u64) {
        let mut steps = 0..200;
        self.region.run(self.addresses, || steps.next().is_some());
        // Each takes the volume's size again, and the space of deleted ones comes back slowly under load. One
        // reactor may have all that is still to come back, and its shards must not fill.
        let began = Instant::now();
        while self.pool().stats.used_bytes > 800 * MIB {
            assert!(began.elapsed() < Duration::from_secs(600), "no space comes back");
            std::thread::sleep(Duration::from_millis(200));
        }
        self.snapshots.push((format!("tank/db@{round}"), self.region.clone()));
        self.site.run(&format!("snapshot create tank/db@{round}"));
        if self.snapshots.len() > 2 {
            let (name, mut region) = self.snapshots.swap_remove(self.rng.usize(..2));
            let target = Target { nqn: format!("{NQN}-then"), ..self.site.target() };
            self.site.run(&format!("export create {name} --read-only --any-host --nqn {}", target.nqn));
            region.verify_all(&mut Path::Nvme(Host::connect(&target).unwrap().into()));
            self.site.run(&format!("export delete {}", target.nqn));
            self.site.run(&format!("snapshot delete {name} --yes"));
        }
    }

    fn relocate(&self, round: u64) {
        let _ = self.site.command("tiering stop tank").output();
        self.site.run(&format!(
            "volume set tank/db --tiering-policy {}",
            ["highest", "lowest"][round as usize % 2]
        ));
        self.site.run("tiering start tank --rate high");
    }

    /// Unless the last is still being rebuilt.
    fn fail_device(&mut self) -> bool {
        let pool = self.pool();
        if pool
            .groups
            .iter()
            .flat_map(|group| &group.devices)
            .any(|device| device.state != DeviceState::Online)
        {
            return false;
        }
        let name = DEVICES[self.rng.usize(..DEVICES.len())];
        let size = self.site.path(name).metadata().unwrap().len();
        self.site.sparse(name, 0);
        std::thread::sleep(Duration::from_millis(self.rng.u64(..500)));
        // The daemon may have found out by itself.
        let _ = self.site.command(&format!("device fail tank {name}")).output();
        std::fs::remove_file(self.site.path(name)).unwrap();
        self.site.sparse(name, size);
        self.site.run(&format!("device replace tank {name} {name} --force"));
        true
    }

    fn resident_mib(&self) -> f64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.site.daemon_id())).unwrap();
        status.split_once("RssAnon:").unwrap().1.split_whitespace().next().unwrap().parse::<f64>().unwrap()
            / 1024.0
    }

    /// The daemon's memory is sampled in the first half, and it is killed only in the second.
    fn run(&mut self, duration: Duration) -> Vec<f64> {
        let (began, mut memory, [mut rounds, mut failures, mut restarts]) =
            (Instant::now(), Vec::new(), [0; 3]);
        while began.elapsed() < duration || restarts == 0 {
            self.snapshot(rounds);
            self.relocate(rounds);
            failures += u64::from(self.fail_device());
            std::thread::sleep(Duration::from_millis(
                self.rng.u64(..duration.as_millis().min(100_000) as u64 / 10),
            ));
            if began.elapsed() < duration / 2 {
                memory.push(self.resident_mib());
            } else {
                restarts += 1;
                self.restart(if restarts % 8 == 0 { Signal::TERM } else { Signal::KILL });
            }
            rounds += 1;
        }
        println!("{rounds} snapshots and relocations, {failures} failed devices, {restarts} restarts");
        memory
    }
}

/// Stops the hosts, also after a panic.
struct Stopper<'a>(&'a AtomicBool);

impl Drop for Stopper<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

#[test]
#[ignore = "`make soak` runs it"]
fn mixed_load_stays_right_through_kills_disconnects_snapshots_relocation_and_failures() {
    let duration =
        Duration::from_secs(std::env::var("SOAK_SECONDS").map_or(20, |seconds| seconds.parse().unwrap()));
    let site = Site::started();
    DEVICES
        .iter()
        .for_each(|name| site.sparse(name, if name.starts_with('s') { 72 * MIB } else { 320 * MIB }));
    site.export("--hdd h0 h1 h2 h3 h4 h5 --raid raid6 --cache s0 s1 --cache-raid mirror");
    site.run("pool grow tank --tier flash --hdd f0 f1 --raid mirror");
    let node = site.status().node;
    let (addresses, stop) = (&Mutex::new([node.nvme[0], node.iscsi[0]]), &AtomicBool::new(false));
    let (region, rng) = (Region::new(HOSTS), fastrand::Rng::with_seed(1));
    let mut administrator = Administrator { site, addresses, region, snapshots: Vec::new(), rng };

    let (memory, hosts) = std::thread::scope(|scope| {
        let host =
            |mut region: Region| scope.spawn(move || (region.run(addresses, || !stop.load(Relaxed)), region));
        let (hosts, stopper) = ((0..HOSTS).map(Region::new).map(host).collect::<Vec<_>>(), Stopper(stop));
        let memory = administrator.run(duration);
        drop(stopper);
        (memory, hosts.into_iter().map(|host| host.join()).collect::<Vec<_>>())
    });
    let site = &administrator.site;
    assert!(hosts.iter().all(Result::is_ok), "{}", site.log());
    let (mut connections, mut requests) = (0, 0);
    for (count, mut region) in hosts.into_iter().flatten() {
        region.verify_all(&mut Path::open(addresses, false, 0));
        (connections, requests) = (connections + count, requests + region.requests);
    }
    eventually(|| Some(administrator.pool()).filter(|pool| pool.state == PoolState::Online));
    site.run("pool scrub tank --wait");
    println!("{requests} requests over {connections} connections");

    let mean = |part: &[f64]| part.iter().sum::<f64>() / part.len() as f64;
    let fifths: Vec<_> = memory.chunks(memory.len().div_ceil(5).max(1)).map(mean).collect();
    println!("resident MiB in each fifth of the first half: {fifths:.1?}");
    if duration < Duration::from_secs(600) {
        return println!("skipped: the check that memory stays flat, which needs ten minutes");
    }
    assert!(fifths[4] < 1.1 * fifths[1]);
}
