//! The copy's side of a transfer.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tierline_datapath::VolumeHandle;
use tierline_format::protection::{Reception, Replica, Role};
use tierline_format::stream::Header;
use tierline_format::{CHUNK_BYTES, Error, Failure};
use tierline_reactor::time;
use tierline_remote::replication::{Note, Partial};
use uuid::Uuid;

use super::{Access, Channel, End};
use crate::Pool;
use crate::backup::receiving::{self, Writer};
use crate::backup::{free_name, holds, replicas, retention};
use crate::transaction::{self, Purpose, Transaction};
use crate::volumes::layers;

/// A crash costs a transfer no more than this.
const SAVE_INTERVAL: Duration = Duration::from_secs(15);

impl<A: Access, C: Channel> End<'_, A, C> {
    pub(super) async fn receive_snapshots(&mut self, uuid: Uuid) -> Result<bool, Error> {
        let (want, now) = (self.pool.with(async move |pool| want(pool, uuid)).await?, self.now);
        self.channel.send(want).await?;
        let Note::Offer(headers) = self.hear().await? else { return self.confused() };
        let sizes = Vec::from_iter(headers.iter().map(|header| header.size_bytes));
        self.progress.total_bytes.store(sizes.iter().sum(), Relaxed);
        let (mut writers, is_resumed) =
            self.pool.with(async move |pool| begin(pool, uuid, &headers, now).await).await?;
        let mut saved_at = time::now();
        loop {
            match self.hear().await {
                Ok(Note::Extent(place, extent)) if (place as usize) < writers.len() => {
                    let passed: u64 = sizes[..place as usize].iter().sum();
                    self.progress.sent_bytes.fetch_add(extent.payload.len() as u64, Relaxed);
                    let writer = &mut writers[place as usize];
                    writer.write(extent).await?;
                    self.progress
                        .done_bytes
                        .store(passed + (writer.next_chunk - 1) * CHUNK_BYTES as u64, Relaxed);
                }
                Ok(Note::End) => break,
                Ok(_) => return self.confused(),
                Err(error) => return self.save(&mut writers).await.and(Err(error)),
            }
            if time::now() - saved_at >= SAVE_INTERVAL {
                self.save(&mut writers).await?;
                saved_at = time::now();
            }
        }
        let stagings = flush(&mut writers).await?;
        self.pool.with(async move |pool| commit(pool, uuid, &stagings).await).await?;
        // The source learns it at the next transfer otherwise.
        let _ = self.channel.send(Note::Committed).await;
        Ok(is_resumed)
    }

    async fn save(&self, writers: &mut [Writer]) -> Result<(), Error> {
        let reached = flush(writers).await?;
        let save = self.pool.with(async move |pool| {
            let mut catalog = pool.catalog.clone();
            for reception in &mut catalog.protection.receptions {
                let own = reached.iter().find(|(staging, _)| *staging == pool.handle(reception.staging));
                reception.next_chunk = own.map_or(reception.next_chunk, |(_, chunk)| *chunk);
            }
            if catalog == pool.catalog { Ok(()) } else { transaction::commit(pool, catalog).await }
        });
        save.await
    }
}

/// Returns each staging volume, and the chunk up to which that is durable.
async fn flush(writers: &mut [Writer]) -> Result<Vec<(VolumeHandle, u64)>, Error> {
    for writer in writers.iter_mut() {
        writer.flush().await?;
    }
    Ok(writers.iter().map(|writer| (writer.staging, writer.next_chunk)).collect())
}

fn copy(pool: &Pool, uuid: Uuid) -> Result<Replica, Error> {
    let replica = Some(replicas::by_uuid(&pool.catalog, uuid)?).filter(|replica| replica.role == Role::Copy);
    replica.cloned().ok_or_else(|| Error::Conflict("the replica has been promoted".into()))
}

fn receptions(pool: &Pool, uuid: Uuid) -> Vec<Reception> {
    pool.catalog.protection.receptions.iter().filter(|it| it.replica == Some(uuid)).cloned().collect()
}

fn want(pool: &Pool, uuid: Uuid) -> Result<Note, Error> {
    let known = replicas::known(&pool.catalog, uuid, copy(pool, uuid)?.volumes.iter().map(|it| it.volume));
    let lacks_base = |it: &Reception| {
        let both = it.target.zip(it.header.base.as_ref());
        both.is_some_and(|(volume, base)| pool.catalog.snapshot_like(volume, base.original).is_none())
    };
    let own = Some(receptions(pool, uuid)).filter(|own| !own.iter().any(lacks_base));
    let partial = own.into_iter().flatten().map(|Reception { header, next_chunk, .. }| Partial {
        snapshot: header.snapshot.original,
        base: header.base.map(|base| base.original),
        next_chunk,
    });
    Ok(Note::Want { known, partial: partial.collect() })
}

/// Also says whether it goes on with what had arrived.
async fn begin(
    pool: &mut Pool,
    uuid: Uuid,
    headers: &[Header],
    now: u64,
) -> Result<(Vec<Writer>, bool), Error> {
    let (replica, mut own) = (copy(pool, uuid)?, receptions(pool, uuid));
    if headers.len() != replica.volumes.len() {
        return Err(Error::invalid("the offer is not for the replica's volumes"));
    } else if own.iter().any(|reception| receiving::has_writer(pool, reception.staging)) {
        return Err(Error::Conflict("the last transfer has yet to end".into()));
    }
    let identity =
        |it: &Header| (it.snapshot.original, it.base.as_ref().map(|base| base.original), it.size_bytes);
    let is_resumed = own.iter().map(|it| identity(&it.header)).eq(headers.iter().map(identity));
    if !is_resumed {
        let mut catalog = pool.catalog.clone();
        let gone = replicas::drop_receptions(&mut catalog, uuid);
        let stage = |(it, header): (&tierline_format::protection::Pairing, _)| {
            receiving::stage((pool, &mut catalog), (&it.name, header), Some(uuid), now)
        };
        own = replica.volumes.iter().zip(headers).map(stage).collect::<Result<_, _>>()?;
        Transaction::prepare(pool, Purpose::Command, catalog).await?.commit(pool).await?;
        layers::apply(pool, &Vec::from_iter(own.iter().map(|it| it.staging)), &gone).await?;
    }
    Ok((own.iter().map(|reception| Writer::new(pool, reception)).collect(), is_resumed))
}

async fn commit(pool: &mut Pool, uuid: Uuid, stagings: &[(VolumeHandle, u64)]) -> Result<(), Error> {
    let (mut replica, own, mut catalog) = (copy(pool, uuid)?, receptions(pool, uuid), pool.catalog.clone());
    // If the pool has been opened again since, a write that seemed durable need not be.
    if !own.iter().map(|it| pool.handle(it.staging)).eq(stagings.iter().map(|it| it.0)) {
        return Err(Failure::Gone.into());
    }
    let (ids, mut new) = (replica.ids(), Vec::new());
    for (pairing, reception) in replica.volumes.iter_mut().zip(&own) {
        let wish = &reception.header.snapshot.name;
        let name = free_name(&pool.catalog, &ids, &wish[..wish.len().min(56)]);
        let snapshot = receiving::complete((pool, &mut catalog), reception.staging, name)?;
        (pairing.volume, replica.as_of) = (Some(snapshot.volume), Some(reception.began));
        new.push(snapshot.id);
    }
    replica.snapshots.extend(&new);
    replicas::edit(&mut catalog, uuid, |old| *old = replica.clone());
    holds::move_to(&mut catalog, (&replica.user(), &replicas::tag(&replica.peer, &replica.volumes)), &new)?;
    receiving::switch(pool, catalog, &replica.ids(), async |_| Ok(())).await?;
    // The pool's upkeep meets any failure again.
    let _ = retention::clear(pool).await;
    Ok(())
}
