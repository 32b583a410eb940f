//! Bringing service back once trouble with the devices has ended.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tierline_config::DeviceSpec;
use tierline_engine::format::Member;
use tierline_engine::{Error, Pool};
use tierline_reactor::device::Device;
use uuid::Uuid;

use crate::manager::members::has_volatile_device;
use crate::manager::{Manager, Waiting};
use crate::state_dir::Remembered;

const LOOK_INTERVAL: Duration = Duration::from_secs(2);
/// After each attempt, the next waits four times as long, so that a disk that comes and goes costs few rebuilds.
const FIRST_PAUSE: Duration = Duration::from_secs(15);
const PAUSE_MAX: Duration = Duration::from_secs(24 * 3600);
/// Opening a pool again costs little, and its hosts are waiting.
const REOPENING_PAUSE: Duration = Duration::from_secs(30);

/// When each device, by its name, or each pool may next be tried.
#[derive(Default)]
struct Pauses(BTreeMap<String, (Instant, Duration)>);

impl Pauses {
    fn is_over(&self, name: &str) -> bool {
        self.0.get(name).is_none_or(|(began, pause)| began.elapsed() >= *pause)
    }

    fn begin(&mut self, name: &str, pause: Duration) {
        self.0.retain(|_, (began, _)| began.elapsed() < 2 * PAUSE_MAX);
        self.0.insert(name.into(), (Instant::now(), pause));
    }

    fn begin_longer(&mut self, name: &str) {
        self.begin(name, self.0.get(name).map_or(FIRST_PAUSE, |(_, pause)| (4 * *pause).min(PAUSE_MAX)));
    }
}

#[derive(Default)]
struct Returns {
    devices: Pauses,
    pools: Pauses,
}

/// What is wrong with an open pool.
struct Trouble {
    name: String,
    uuid: Uuid,
    erring: Vec<Member>,
    absent: Vec<Member>,
}

impl Manager {
    pub async fn watch_returns(self: Arc<Self>) {
        let mut returns = Returns::default();
        loop {
            tokio::time::sleep(LOOK_INTERVAL).await;
            let manager = self.clone();
            // As a task of its own, a step is finished even if this one is stopped.
            let step = tokio::spawn(async move {
                manager.look_for_returns(&mut returns).await;
                returns
            });
            returns = step.await.unwrap_or_default();
        }
    }

    async fn look_for_returns(&self, returns: &mut Returns) {
        let trouble_of = |pool: &Pool| Trouble {
            name: pool.catalog().name.clone(),
            uuid: pool.catalog().uuid,
            erring: pool.erring_devices(),
            absent: if pool.outage().is_none() { pool.absent_devices() } else { Vec::new() },
        };
        let troubles: Vec<_> = self.pools.lock().await.open.iter().map(trouble_of).collect();
        for pool in troubles {
            for member in pool.erring.iter().filter(|member| !is_file(&member.name)) {
                if let Err(error) = self.reattach(&pool, member).await {
                    tracing::debug!("{} of the pool {} is not back: {error}", member.name, pool.name);
                }
            }
            for member in &pool.absent {
                if returns.devices.is_over(&member.name)
                    && let Some(device) = self.find_again(&pool, member).await
                {
                    returns.devices.begin_longer(&member.name);
                    if let Err(error) = self.rejoin(&pool, member, device).await {
                        tracing::warn!("{} does not rejoin the pool {}: {error}", member.name, pool.name);
                    }
                }
            }
            if returns.pools.is_over(&pool.name) && self.reopen_if_failed(&pool.name).await {
                returns.pools.begin(&pool.name, REOPENING_PAUSE);
            }
        }
    }

    /// A file counts only where it was. One with the same label beside it is somebody's copy.
    async fn find_again(&self, pool: &Trouble, member: &Member) -> Option<Arc<dyn Device>> {
        let wanted = Remembered { name: pool.name.clone(), uuid: pool.uuid, devices: vec![member.clone()] };
        let device = self.find_devices(&wanted).await.ok()?.pop()?;
        (device.name() == member.name || !is_file(device.name())).then_some(device)
    }

    async fn reattach(&self, pool: &Trouble, member: &Member) -> Result<(), Error> {
        let Some(device) = self.find_again(pool, member).await else { return Ok(()) };
        self.change_members(&pool.name, async |pool| pool.reattach(member.uuid, device).await).await
    }

    async fn rejoin(&self, pool: &Trouble, member: &Member, device: Arc<dyn Device>) -> Result<(), Error> {
        let _membership = self.change_membership().await?;
        let name = device.name().to_owned();
        let rejoin = async |pool: &mut Pool| {
            pool.rejoin(member.uuid, device).await?;
            let catalog = pool.catalog();
            if let Some(new) = catalog.members().find(|new| new.name == name && !new.failed) {
                self.inherit_errors(catalog.uuid, member.uuid, new.uuid);
            }
            Ok(())
        };
        self.change_members(&pool.name, rejoin).await
    }

    /// Recovers a pool that has stopped taking writes, as after a crash, once all its devices answer. Says whether it tried.
    async fn reopen_if_failed(&self, name: &str) -> bool {
        let is_ready = |pool: &&mut Pool| {
            pool.outage().is_none() && !pool.is_lost() && !has_volatile_device(pool.catalog())
        };
        let Some(has_failed) =
            self.pools.lock().await.get(name).ok().filter(is_ready).map(|pool| pool.has_failed())
        else {
            return false;
        };
        if !has_failed.await {
            return false;
        }
        let Ok(membership) = self.change_membership().await else { return false };
        let mut pools = self.pools.lock().await;
        let Some(pool) =
            pools.open.iter().any(|pool| pool.catalog().name == name).then(|| pools.take(name)).flatten()
        else {
            return false;
        };
        tracing::warn!(
            event = "pool.reopening",
            pool = name,
            "the devices of the failed pool {name} answer; opening it again"
        );
        pools
            .waiting
            .push(Waiting::new(Remembered::from(pool.catalog()), "it is being opened again after a failure"));
        drop(pools);
        // It can save nothing, and opening replays its journal.
        let _ = self.hand_over(pool).await;
        drop(membership);
        self.open_remembered().await;
        true
    }
}

/// A file that is open stays the same file, so it has no need to be found again.
fn is_file(name: &str) -> bool {
    name.parse::<DeviceSpec>()
        .is_ok_and(|spec| spec.path().is_some_and(|path| !path.starts_with("/dev") || path.is_file()))
}
