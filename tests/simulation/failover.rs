//! A pair of nodes on disks that have persistent reservations, with clocks that stop and writes that linger.

use std::cell::Cell;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::channel::{mpsc, oneshot};
use futures::{FutureExt, StreamExt};
use tierline_engine::{Error, Pool};
use tierline_format::Label;
use tierline_format::failover::Pairings;
use tierline_policies::reservation::{Action, Kind, Reservations};
use tierline_pool::{failover, read_label};
use tierline_reactor::device::{
    Channel, Device, IoError, Operation, RESERVATION_CONFLICT, Request, Reservable, ReservationCommand,
};
use tierline_reactor::sim::{self, Process, SimDisk};
use tierline_reactor::{Doorbell, spawn, time};

use crate::rig::{Host, MIB, Machine, Rig, Running, hdd, ssd};

const KIND: Kind = Kind::WriteExclusiveAllRegistrants;

#[derive(Default)]
struct ShelfState {
    /// By disk.
    reservations: [Reservations; 2],
    /// By disk and node. A request that began under another count has been aborted.
    preemptions: [[u32; 2]; 2],
    /// By node: how long one write in eight is on its way.
    lingering: [Duration; 2],
    /// The node of each write that has reached a disk, in order.
    writers: Vec<usize>,
}

/// One node's way to one disk.
#[derive(Clone)]
struct Path {
    disk: SimDisk,
    place: (usize, usize),
    has_reservations: bool,
    state: Arc<Mutex<ShelfState>>,
}

impl Device for Path {
    fn name(&self) -> &str {
        self.disk.name()
    }

    fn size(&self) -> u64 {
        self.disk.size()
    }

    fn reservable(&self) -> Option<Arc<dyn Reservable>> {
        self.has_reservations.then(|| Arc::new(self.clone()) as _)
    }

    fn channel(&self) -> Rc<dyn Channel> {
        Rc::new(self.clone())
    }
}

impl Channel for Path {
    /// A request goes on while its node is suspended.
    fn submit(&self, request: Request) {
        let (path, (disk, node)) = (self.clone(), self.place);
        let (began, delay) = {
            let state = self.state.lock().unwrap();
            let lingers =
                request.operation() == Operation::Write && tierline_reactor::random::bytes::<1>()[0] < 32;
            (state.preemptions[disk][node], if lingers { state.lingering[node] } else { Duration::ZERO })
        };
        let travel = async move {
            time::sleep(delay).await;
            if request.operation() != Operation::Read {
                let mut state = path.state.lock().unwrap();
                if state.preemptions[disk][node] != began
                    || !state.reservations[disk].may_write(&node.to_string())
                {
                    drop(state);
                    return request.complete(Err(RESERVATION_CONFLICT));
                } else if request.operation() != Operation::Flush {
                    state.writers.push(node);
                }
            }
            path.disk.submit(request);
        };
        Process::new(100).spawn(travel);
    }
}

impl Reservable for Path {
    fn execute(
        &self,
        key: u64,
        command: ReservationCommand,
    ) -> Pin<Box<dyn Future<Output = Result<(), IoError>>>> {
        let (state, (disk, node)) = (self.state.clone(), self.place);
        let (own, action) = match command {
            ReservationCommand::Register => (None, Action::Register { new: key }),
            ReservationCommand::Reserve => (Some(key), Action::Reserve(KIND)),
            ReservationCommand::Preempt(victim) => (Some(key), Action::Preempt { victim, kind: KIND }),
            ReservationCommand::Unregister => (Some(key), Action::Unregister),
        };
        Box::pin(async move {
            let outcome = state.lock().unwrap().reservations[disk].apply(&node.to_string(), own, action);
            if outcome.is_ok() && matches!(command, ReservationCommand::Preempt(_)) {
                state.lock().unwrap().preemptions[disk][1 - node] += 1;
                // It answers once what the disk had begun has ended.
                time::sleep(Duration::from_millis(100)).await;
            }
            outcome.map(drop).map_err(|_| RESERVATION_CONFLICT)
        })
    }
}

#[derive(Clone)]
struct Shelf {
    rig: Rig,
    has_reservations: bool,
    state: Arc<Mutex<ShelfState>>,
}

impl Shelf {
    /// With a pool that fails over, and that is closed.
    async fn new(doorbell: &Doorbell, seed: u64, has_reservations: bool) -> Self {
        let rig = Rig { hdd: hdd("hdd", 128 * MIB, seed), ssd: ssd("ssd", 32 * MIB, seed), ..Rig::default() };
        let mut pool = rig.create(&boot(doorbell.clone(), 0).await).await.pool;
        failover::plan(&mut pool, Pairings::default()).await.unwrap().apply().await.unwrap();
        pool.close().await.unwrap();
        Self { rig, has_reservations, state: Arc::default() }
    }

    fn devices(&self, node: usize) -> Vec<Arc<dyn Device>> {
        let (has_reservations, state) = (self.has_reservations, &self.state);
        let path = |(place, disk): (usize, &SimDisk)| {
            Arc::new(Path {
                disk: disk.clone(),
                place: (place, node),
                has_reservations,
                state: state.clone(),
            }) as _
        };
        [&self.rig.ssd, &self.rig.hdd].into_iter().enumerate().map(path).collect()
    }

    async fn open(&self, running: &Running) -> Result<Host, Error> {
        let devices = self.devices(usize::from(running.node.failover_number) - 1);
        Ok(Host::new(running, Pool::open(&running.node, devices, None).await?))
    }

    /// As a node that stands by does.
    async fn watch(&self, running: &Running, seconds: u64) {
        for _ in 0..2 * seconds {
            for device in self.devices(usize::from(running.node.failover_number) - 1) {
                let label: Label = read_label(&running.node, device.clone()).await.unwrap().unwrap();
                failover::look_at(&running.node, (device, label), None, None).await.unwrap();
            }
            time::sleep(Duration::from_millis(500)).await;
        }
    }
}

async fn boot(doorbell: Doorbell, node: u8) -> Running {
    let mut running = Machine { number: node + 1, reactors: 2, ..Machine::default() }.boot(doorbell).await;
    running.node.failover_number = node + 1;
    running
}

/// The first node writes until it is suspended. The second takes over and overwrites all that, and the first then goes on.
/// Says whether a write of the first has landed after one of the second, unless the first went on in time to keep the pool.
fn both_write(seed: u64, has_reservations: bool) -> Option<bool> {
    sim::run(seed, async move |doorbell| {
        let (shelf, mut rng) =
            (Shelf::new(&doorbell, seed, has_reservations).await, fastrand::Rng::with_seed(seed));
        let (process, (opened, has_opened), (ended, has_ended)) =
            (Process::new(100), oneshot::channel(), oneshot::channel());
        let ((acknowledge, mut acknowledged), is_lost) = (mpsc::unbounded(), Rc::new(Cell::new(false)));
        let (own, own_doorbell, own_is_lost) = (shelf.clone(), doorbell.clone(), is_lost.clone());
        process.spawn(async move {
            let host = Rc::new(own.open(&boot(own_doorbell, 0).await).await.unwrap());
            opened.send(()).unwrap();
            for first in 0..4 {
                let (host, acknowledge) = (host.clone(), acknowledge.clone());
                spawn(async move {
                    for block in (first..4000).step_by(4) {
                        if host.write(block * 3, 1, 1).await.is_err()
                            || acknowledge.unbounded_send(block).is_err()
                        {
                            return;
                        }
                        time::sleep(Duration::from_millis(20)).await;
                    }
                });
            }
            time::sleep(Duration::from_secs(70)).await;
            own_is_lost.set(host.pool.is_lost());
            ended.send(()).unwrap();
        });
        has_opened.await.unwrap();
        let second = boot(doorbell, 1).await;
        time::sleep(Duration::from_millis(rng.u64(500..2000))).await;
        shelf.state.lock().unwrap().lingering[0] = Duration::from_secs([0, 12, 25][seed as usize % 3]);
        time::sleep(Duration::from_millis(rng.u64(..1000))).await;

        // Half of them go on in the middle of the takeover.
        let (took_over, has_taken_over) = oneshot::channel::<()>();
        let early = time::sleep(Duration::from_millis(if seed.is_multiple_of(2) {
            9900 + rng.u64(..600)
        } else {
            60_000
        }));
        let pause = async { _ = futures::future::select(early.boxed_local(), has_taken_over).await };
        let take_over = async {
            let host = shelf.open(&second).await;
            _ = took_over.send(());
            host
        };
        let (opened, ()) = futures::join!(take_over, process.suspend_during(pause));
        let host = opened.ok()?;
        let mut written = Vec::new();
        for block in 0..20 {
            host.write(block * 3, 1, 2).await.unwrap_or_else(|_| assert!(!has_reservations));
        }
        has_ended.await.unwrap();
        process.crash();
        while let Some(Some(block)) = acknowledged.next().now_or_never() {
            written.push(block);
        }
        let writers = shelf.state.lock().unwrap().writers.clone();
        if has_reservations {
            assert!(is_lost.get() && written.len() > 20, "seed {seed}");
            host.pool.close().await.unwrap();
            assert_eq!(shelf.state.lock().unwrap().reservations, <[Reservations; 2]>::default());
            let host = shelf.open(&second).await.unwrap();
            for block in written {
                assert_eq!(host.read(block * 3).await, Ok(if block < 20 { 2 } else { 1 }), "seed {seed}");
            }
        }
        Some(!writers.is_sorted())
    })
}

#[test]
fn on_disks_with_reservations_the_two_nodes_never_both_write() {
    let runs = crate::rig::setting("SIM_HISTORIES").unwrap_or(24);
    let takeovers = Vec::from_iter((0..runs).filter_map(|seed| Some((seed, both_write(seed, true)?))));
    assert!(
        takeovers.len() as u64 > runs * 2 / 3 && takeovers.iter().all(|(_, both)| !both),
        "{takeovers:?}"
    );
}

#[test]
fn lease_alone_does_not_stop_a_node_whose_clock_stood_still() {
    assert_eq!(both_write(3, false), Some(true));
}

#[test]
fn silence_that_the_standby_has_seen_counts_and_a_heartbeat_undoes_it() {
    sim::run(1, async |doorbell| {
        let (shelf, process, (opened, has_opened)) =
            (Shelf::new(&doorbell, 1, true).await, Process::new(100), oneshot::channel());
        let (own, second) = (shelf.clone(), boot(doorbell.clone(), 1).await);
        process.spawn(async move {
            let _host = own.open(&boot(doorbell, 0).await).await.unwrap();
            opened.send(()).unwrap();
            std::future::pending::<()>().await;
        });
        has_opened.await.unwrap();
        process.suspend_during(shelf.watch(&second, 20)).await;
        time::sleep(Duration::from_secs(2)).await;
        assert!(matches!(shelf.open(&second).await, Err(Error::Held(_))));

        let began = time::now();
        let take_over = async {
            shelf.watch(&second, 7).await;
            shelf.open(&second).await.unwrap();
            (time::now() - began).as_secs()
        };
        assert_eq!(process.suspend_during(take_over).await, 10);
    });
}
