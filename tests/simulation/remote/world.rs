//! Nodes that crash on their own and have clocks of their own, and the network between them.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use futures::StreamExt;
use futures::channel::{mpsc, oneshot};
use futures::lock::Mutex;
use tierline_engine::format::{Origin, Subscriber, VolumeId};
use tierline_engine::remote::wire::{self, Message};
use tierline_engine::remote::{CacheStatus, Link, Outgoing, SubscriberStatus};
use tierline_engine::{Engine, Failure, Pool, VolumeHandle, VolumeOptions};
use tierline_policies::remote::{LinkState, Patience, RemoteSettings};
use tierline_reactor::sim::Process;
use tierline_reactor::sync::Signal;
use tierline_reactor::{Doorbell, Payload, spawn, time};

use crate::rig::{Machine, Rig};

pub const PATIENCE: Patience =
    Patience { disconnect_after: Duration::from_secs(3), give_up_after: Duration::from_secs(4) };

/// A node from its boot to its crash, with its pool `tank` and the volume `db`.
pub struct Life {
    process: Process,
    pub engines: Rc<[Rc<Engine>]>,
    pool: Rc<Mutex<Option<Pool>>>,
    pub volume: VolumeHandle,
}

/// `None` if the process crashes first.
async fn run_in<T: 'static>(process: &Process, work: impl Future<Output = T> + 'static) -> Option<T> {
    let (sender, result) = oneshot::channel();
    process.spawn(async { _ = sender.send(work.await) });
    result.await.ok()
}

impl Life {
    pub async fn run<T: 'static>(&self, work: impl Future<Output = T> + 'static) -> Option<T> {
        run_in(&self.process, work).await
    }

    pub async fn manage<T: 'static>(&self, work: impl AsyncFnOnce(&mut Pool) -> T + 'static) -> Option<T> {
        let pool = self.pool.clone();
        run_in(&self.process, async move { Some(work(pool.lock().await.as_mut()?).await) }).await?
    }

    pub async fn io<T: 'static>(
        &self,
        reactor: usize,
        work: impl AsyncFnOnce(&Engine, VolumeHandle) -> Result<T, Failure> + 'static,
    ) -> Result<T, Failure> {
        let (engine, volume) = (self.engines[reactor % self.engines.len()].clone(), self.volume);
        run_in(&self.process, async move { work(&engine, volume).await }).await.unwrap_or(Err(Failure::Gone))
    }

    pub async fn cache_status(&self) -> Option<CacheStatus> {
        let id = self.volume.id();
        self.manage(async move |pool| pool.remote_cache_status(id).await.ok()).await?
    }
}

pub struct Site {
    pub rig: Rig,
    machine: Machine,
    clock_percent: u64,
    doorbell: Doorbell,
    pub life: RefCell<Option<Rc<Life>>>,
    /// Toward the origin, and from it.
    pub paths: [Path; 2],
    /// Ends its connections.
    pub resets: Cell<u64>,
    origin: Option<Rc<Site>>,
}

#[derive(Default)]
pub struct Path {
    pub delay: Cell<Duration>,
    /// 0 is no limit.
    pub bytes_per_second: Cell<u64>,
    is_cut: Cell<bool>,
    mended: Signal,
}

impl Path {
    pub fn cut(&self, is_cut: bool) {
        self.is_cut.set(is_cut);
        self.mended.notify();
    }
}

/// How a site is made.
#[derive(Clone)]
pub struct Plan {
    pub doorbell: Doorbell,
    pub rig: Rig,
    pub reactors: usize,
    pub memory_cache: u64,
    pub clock_percent: u64,
}

impl Plan {
    pub fn new(doorbell: &Doorbell) -> Self {
        Self {
            doorbell: doorbell.clone(),
            rig: Rig::default(),
            reactors: 2,
            memory_cache: 1 << 20,
            clock_percent: 100,
        }
    }

    fn site(self, origin: Option<Rc<Site>>) -> Rc<Site> {
        let (Self { doorbell, rig, reactors, memory_cache, clock_percent }, (life, paths, resets)) =
            (self, Default::default());
        let machine = Machine { reactors, memory_cache, ..Machine::default() };
        Rc::new(Site { rig, machine, clock_percent, doorbell, life, paths, resets, origin })
    }

    pub async fn origin(self, volume: VolumeOptions) -> Rc<Site> {
        let site = self.site(None);
        site.boot_with(Some(async |pool: &mut Pool| _ = pool.create_volume(volume).await.unwrap())).await;
        site
    }

    /// `name` is of a volume or a snapshot.
    pub async fn cache(self, of: &Rc<Site>, name: &'static str, edit: impl FnOnce(&mut Origin)) -> Rc<Site> {
        let unit = of.life().manage(async move |pool| pool.catalog().unit(pool.id_of(name).unwrap())).await;
        let (unit, is_snapshot) = (unit.flatten().unwrap(), name.contains('@'));
        let settings = RemoteSettings::for_origin(unit.size_bytes, is_snapshot);
        let mut origin = Origin {
            peer: "home".into(),
            name: name.into(),
            uuid: unit.uuid,
            is_snapshot,
            read_only: is_snapshot,
            settings,
        };
        edit(&mut origin);
        let (site, options) = (self.site(Some(of.clone())), VolumeOptions::new("db", unit.size_bytes));
        site.boot_with(Some(async |pool: &mut Pool| {
            _ = pool.create_remote_cache(options, origin).await.unwrap()
        }))
        .await;
        site
    }
}

impl Site {
    pub fn life(&self) -> Rc<Life> {
        self.life.borrow().clone().unwrap()
    }

    pub fn is_up(&self) -> bool {
        self.life.borrow().is_some()
    }

    pub async fn boot(self: &Rc<Self>) {
        self.boot_with(None::<fn(&mut Pool) -> std::future::Ready<()>>).await;
    }

    async fn boot_with(self: &Rc<Self>, create: Option<impl AsyncFnOnce(&mut Pool) + 'static>) {
        let (process, rig, machine, doorbell) =
            (Process::new(self.clock_percent), self.rig.clone(), self.machine, self.doorbell.clone());
        let booted = run_in(&process, async move {
            let mut running = machine.boot(doorbell).await;
            running.node.patience = PATIENCE;
            let Some(create) = create else {
                return (rig.open(&running).await.unwrap().pool, running.engines);
            };
            let mut pool = Pool::create(&running.node, rig.options()).await.unwrap();
            create(&mut pool).await;
            (pool, running.engines)
        });
        let (pool, engines) = booted.await.unwrap();
        let volume = pool.handle(pool.id_of("db").unwrap());
        let life = Rc::new(Life { process, engines, pool: Rc::new(Some(pool).into()), volume });
        self.life.replace(Some(life.clone()));
        if let Some(origin) = &self.origin {
            spawn(self.clone().dial_continually(life, origin.clone()));
        }
    }

    pub fn crash(&self, loses_power: bool) {
        self.life.take().inspect(|life| life.process.crash());
        if loses_power {
            self.rig.cut_power();
        } else {
            [&self.rig.hdd, &self.rig.ssd].iter().for_each(|disk| disk.kill_process());
        }
    }

    pub async fn shut_down(&self) {
        let (life, pool) = (self.life(), self.life().pool.clone());
        run_in(&life.process, async move { pool.lock().await.take().unwrap().close().await.unwrap() }).await;
        self.crash(true);
    }

    pub fn cut(&self, is_cut: bool) {
        self.paths.iter().for_each(|path| path.cut(is_cut));
    }

    async fn dial_continually(self: Rc<Self>, life: Rc<Life>, origin: Rc<Site>) {
        while self.life.borrow().as_ref().is_some_and(|current| Rc::ptr_eq(current, &life)) {
            let far = origin.life.borrow().clone();
            if let Some(far) = far.filter(|_| !self.paths[0].is_cut.get()) {
                self.dial(&life, &far).await;
            }
            time::sleep(Duration::from_millis(150)).await;
        }
    }

    /// Returns when the cache's end has closed. The origin's may linger.
    async fn dial(self: &Rc<Self>, near: &Rc<Life>, far: &Rc<Life>) -> Option<()> {
        let id = near.volume.id();
        let cache = near.manage(async move |pool| pool.catalog().volume(id).cloned()).await??;
        time::sleep(self.paths[0].delay.get()).await;
        let accepted = far.manage(async move |pool| {
            let (origin, peer) = (cache.origin?, String::from("edge"));
            let volume = pool.id_of(&origin.name).ok()?;
            let subscriber = Subscriber {
                volume,
                key: peer.clone(),
                peer,
                name: cache.name,
                uuid: cache.uuid,
                promise_millis: 0,
            };
            pool.link_to_cache(subscriber, origin.read_only).await.ok()
        });
        let (far_link, from_far) = accepted.await??;
        time::sleep(self.paths[1].delay.get()).await;
        let (near_link, from_near) =
            near.manage(async move |pool| pool.link_to_origin(id).await.ok()).await??;
        spawn(self.carry(1, from_far, near.clone(), near_link));
        self.carry(0, from_near, far.clone(), far_link).await;
        Some(())
    }

    /// One way of a connection. The future ends when the sender has closed it.
    fn carry(
        self: &Rc<Self>,
        way: usize,
        mut from: Outgoing,
        to: Rc<Life>,
        link: Link,
    ) -> impl Future<Output = ()> + use<> {
        let (site, link, resets, (wire, mut arrivals)) =
            (self.clone(), Rc::new(link), self.resets.get(), mpsc::unbounded());
        spawn(async move {
            let path = &site.paths[way];
            while let Some((due, frame)) = arrivals.next().await {
                time::sleep_until(due).await;
                path.mended.until(|| !path.is_cut.get()).await;
                let frame: Vec<u8> = frame;
                let message: Message = wire::decode(&mut &frame[..]).unwrap().unwrap();
                if site.resets.get() != resets || deliver(&to, link.clone(), message).await.is_none() {
                    return;
                }
            }
        });
        let site = self.clone();
        async move {
            let (path, mut free_at) = (&site.paths[way], time::now());
            while let Some(message) = from.next().await {
                let mut frame = Vec::new();
                wire::encode(&message, &mut frame);
                let nanos = (frame.len() as u64 * 1_000_000_000).checked_div(path.bytes_per_second.get());
                free_at = free_at.max(time::now()) + Duration::from_nanos(nanos.unwrap_or(0));
                let _ = wire.unbounded_send((free_at + path.delay.get(), frame));
            }
        }
    }

    pub async fn connected(&self) {
        while self.status().await.state != LinkState::Connected {
            time::sleep(Duration::from_millis(50)).await;
        }
    }

    pub async fn status(&self) -> CacheStatus {
        self.life().cache_status().await.unwrap()
    }

    /// With the volume of each one's notes.
    pub async fn subscribers(&self) -> Vec<(VolumeId, SubscriberStatus)> {
        let (life, id) = (self.life(), self.life().volume.id());
        let all = life.manage(async move |pool| {
            let mut all = Vec::new();
            for (notes, _) in pool.catalog().subscribers(id) {
                all.push((notes, pool.subscriber_status(id, notes).await.unwrap()));
            }
            all
        });
        all.await.unwrap()
    }

    /// Blocks that are filled with one byte.
    pub async fn write(&self, block: u64, blocks: usize, byte: u8) -> Result<(), Failure> {
        let mut data = Payload::copy_of(block * 4096, &vec![byte; blocks * 4096]);
        self.life().io(0, async move |engine, volume| engine.write(volume, &mut data, false).await).await
    }

    /// The byte that fills each.
    pub async fn read(&self, block: u64, blocks: usize) -> Result<Vec<u8>, Failure> {
        let mut data = Payload::recycled(block * 4096, blocks * 4096);
        let read = async move |engine: &Engine, volume| engine.read(volume, &mut data).await.map(|()| data);
        let data = self.life().io(1, read).await?;
        Ok(data
            .bytes()
            .chunks(4096)
            .inspect(|block| assert!(block[1..] == block[..4095]))
            .map(|block| block[0])
            .collect())
    }
}

async fn deliver(to: &Rc<Life>, link: Rc<Link>, message: Message) -> Option<()> {
    let (news, outbox, id) =
        (matches!(message, Message::News(..)).then(|| message.clone()), link.outbox.clone(), to.volume.id());
    run_in(&to.process, async move { link.deliver(vec![message]).await.ok() }).await??;
    if let Some(Message::News(number, news)) = news {
        to.manage(async move |pool| pool.follow_origin(id, &news).await.ok()).await??;
        outbox.send(Message::Done(number));
    }
    Some(())
}
