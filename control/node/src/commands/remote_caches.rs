//! This node's caches of other nodes' volumes: creating, prepopulating and leaving them.

use bytesize::ByteSize;
use tierline_api_types::{ChangeRemote, Prepopulate};
use tierline_format::{Error, Origin, Volume};
use tierline_policies::remote::RemoteSettings;
use tierline_pool::VolumeOptions;
use tierline_pool::jobs::prepopulation;
use tierline_pool::remote::caches;
use tierline_remote::wire::{Answer, Greeting};
use tokio::time::timeout;
use uuid::Uuid;

use super::volumes::planned;
use crate::manager::Manager;
use crate::peers::HANDSHAKE_TIME_MAX;
use crate::run::{Halt, Run};

/// `origin` is `peer:pool/volume`.
pub(crate) async fn create_remote_cache(
    manager: &Manager,
    run: Run,
    pool: &str,
    options: VolumeOptions,
    origin: &str,
    settings: ChangeRemote,
) -> Result<Volume, Halt> {
    let parts = origin.split_once(':').filter(|(_, name)| name.contains('/') && name.len() < 256);
    let (peer, name) = parts
        .ok_or_else(|| Error::Invalid(format!("{origin:?} names no origin; write it as PEER:POOL/VOLUME")))?;
    let pool = manager.pools.get(pool)?;
    pool.view()?;
    let (answer, _) = manager.peers.ask(peer, &Greeting::Describe { name: name.into() }).await?;
    let Answer::Described { uuid, size_bytes, sector_bytes, is_snapshot, read_only } = answer else {
        return Err(Error::Conflict(format!("{peer} gives an answer that is not understood")).into());
    };
    let settings = settings.applied_to(RemoteSettings::for_origin(size_bytes, is_snapshot));
    let origin = Origin { peer: peer.into(), name: name.into(), uuid, is_snapshot, read_only, settings };
    let options = VolumeOptions { size_bytes, sector_bytes, ..options };
    let (own_name, full_origin) = (options.name.clone(), format!("{peer}:{name}"));
    let created = pool.command(async move |_, pool| {
        let plan = caches::plan_creation(pool, options, origin).await?;
        let would = format!("create the volume {}, as a cache of {full_origin}", planned(&plan, &own_name));
        run.apply(plan, would).await
    });
    let created = created.await;
    manager.dialler.look_for_new_caches();
    created
}

/// Tells the origin that a cache or a replica of a volume has been deleted, if it can be reached.
pub(crate) async fn leave_origin(
    manager: &Manager,
    pool: &str,
    (peer, volume): (&str, Uuid),
    cache: Uuid,
    advice: &str,
) {
    let told = timeout(HANDSHAKE_TIME_MAX, manager.peers.ask(peer, &Greeting::Leave { volume, cache })).await;
    if !matches!(told, Ok(Ok(_))) {
        let warning = format!("{peer} could not be told of a deletion; run {advice} there");
        tracing::warn!(event = "remote.left_behind", pool, "{warning}");
        crate::request::tell(warning);
    }
}

pub async fn prepopulate(
    manager: &Manager,
    run: Run,
    pool: String,
    name: String,
    Prepopulate { offset, length }: Prepopulate,
) -> Result<(), Halt> {
    manager
        .pools
        .get(&pool)?
        .command(async move |_, pool| {
            let size_bytes = pool.volume(&name)?.size_bytes;
            let bytes = offset..length.map_or(size_bytes, |length| offset.saturating_add(length));
            let would =
                format!("fetch up to {} into {name}", ByteSize(bytes.end.saturating_sub(bytes.start)));
            run.apply(prepopulation::plan(pool, &name, Some(bytes))?, would).await
        })
        .await
}
