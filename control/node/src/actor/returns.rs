//! Looking for the devices that an open pool has lost. A search is slow, so it runs beside the actor.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tierline_config::DeviceSpec;
use tierline_format::{Error, Member};
use tierline_pool::devices::returns as pool_returns;
use tierline_reactor::device::Device;
use tierline_system::state_dir::Remembered;
use uuid::Uuid;

use super::handle::PoolHandle;
use crate::claims::Claim;
use crate::manager::Manager;

const LOOK_INTERVAL: Duration = Duration::from_secs(2);
/// After each attempt, the next waits four times as long, so that a disk that comes and goes costs few rebuilds.
const FIRST_PAUSE: Duration = Duration::from_secs(15);
const PAUSE_MAX: Duration = Duration::from_secs(24 * 3600);

/// When each device, by its name, may next be tried.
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

pub async fn watch(manager: Arc<Manager>, pool: Arc<PoolHandle>) {
    let mut pauses = Pauses::default();
    loop {
        tokio::time::sleep(LOOK_INTERVAL).await;
        let troubled = pool.send(async |actor| {
            let pool = actor.pool()?;
            let absent =
                if pool.outage().is_none() { pool_returns::absent_devices(pool) } else { Vec::new() };
            Some((pool_returns::erring_devices(pool), absent))
        });
        let (erring, absent) = troubled.await.ok().flatten().unwrap_or_default();
        for member in erring.iter().filter(|member| !is_file(&member.name)) {
            if let Some(found) = find_again(&manager, &pool, member).await
                && let Err(error) = reattach(&pool, member.uuid, found).await
            {
                tracing::debug!("{} of the pool {} is not back: {error}", member.name, pool.name);
            }
        }
        for member in &absent {
            if pauses.is_over(&member.name)
                && let Some(found) = find_again(&manager, &pool, member).await
            {
                pauses.begin_longer(&member.name);
                if let Err(error) = rejoin(&manager, &pool, member.uuid, found).await {
                    let (name, pool) = (&member.name, &pool.name);
                    tracing::warn!(
                        event = "device.refused",
                        pool,
                        "{name} does not rejoin the pool {pool}, and will be tried again: {error}"
                    );
                }
            }
        }
    }
}

/// A device, and the claim that keeps commands from taking it meanwhile.
type Found = (Arc<dyn Device>, Claim);

/// A file counts only where it was. One with the same label beside it is somebody's copy.
async fn find_again(manager: &Manager, pool: &PoolHandle, member: &Member) -> Option<Found> {
    let mut claim = manager.claims.empty_claim();
    let wanted = Remembered {
        name: pool.name.clone(),
        uuid: pool.uuid,
        devices: vec![member.clone()],
        encrypted: false,
        fails_over: false,
    };
    let device = manager.devices.find_devices(&wanted, &mut claim).await.ok()??.pop()?;
    (device.name() == member.name || !is_file(device.name())).then_some((device, claim))
}

async fn reattach(pool: &PoolHandle, member: Uuid, (device, _claim): Found) -> Result<(), Error> {
    pool.call(async move |_, pool| pool_returns::reattach(pool, member, device).await).await
}

async fn rejoin(
    manager: &Manager,
    pool: &PoolHandle,
    old: Uuid,
    (device, _claim): Found,
) -> Result<(), Error> {
    let name = device.name().to_owned();
    pool.call(async move |_, pool| pool_returns::rejoin(pool, old, device).await).await?;
    if let Some(new) = pool.view()?.catalog.members().find(|new| new.name == name && !new.failed) {
        manager.health.inherit_errors(pool.uuid, old, new.uuid);
    }
    Ok(())
}

/// A file that is open stays the same file, so it has no need to be found again.
fn is_file(name: &str) -> bool {
    name.parse::<DeviceSpec>()
        .is_ok_and(|spec| spec.path().is_some_and(|path| !path.starts_with("/dev") || path.is_file()))
}
