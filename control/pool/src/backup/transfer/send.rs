//! The source's side of a transfer.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;

use tierline_format::compression::Codecs;
use tierline_format::protection::{Hold, Role, User};
use tierline_format::stream::Header;
use tierline_format::{CHUNK_BYTES, Catalog, Error, Snapshot, VolumeId};
use tierline_remote::replication::{Known, Note, Partial};

use super::{Access, Channel, End};
use crate::Pool;
use crate::backup::reading::{Reader, header_of};
use crate::backup::{dated_names, holds, replicas};
use crate::volumes::{self, snapshots, space};

const REPLICAS_PER_VOLUME_MAX: usize = 16;

/// The replica, and the tag of its holds.
type Recipient = (User, String);

struct Offer {
    parts: Vec<(Header, Reader)>,
    snapshots: Vec<VolumeId>,
    is_resumed: bool,
}

impl<A: Access, C: Channel> End<'_, A, C> {
    pub(super) async fn send_snapshots(
        &mut self,
        recipient: Recipient,
        volumes: Vec<VolumeId>,
    ) -> Result<bool, Error> {
        let Note::Want { known, partial } = self.hear().await? else { return self.confused() };
        if known.len() != volumes.len() {
            return self.confused();
        }
        let (own, now) = (recipient.clone(), self.now);
        let Offer { parts, snapshots, is_resumed } = self
            .pool
            .with(async move |pool| offer(pool, &own, &volumes, (&known, &partial), now).await)
            .await?;
        self.progress.total_bytes.store(parts.iter().map(|(header, _)| header.size_bytes).sum(), Relaxed);
        self.say(Note::Offer(parts.iter().map(|(header, _)| header.clone()).collect())).await?;
        let (mut codecs, mut passed) = (Codecs::default(), 0);
        for ((header, mut reader), place) in parts.into_iter().zip(0..) {
            while let Some(mut extent) = reader.next_extent().await? {
                extent.compress(&mut codecs);
                self.progress.sent_bytes.fetch_add(extent.payload.len() as u64, Relaxed);
                self.progress.done_bytes.store(passed + extent.chunk * CHUNK_BYTES as u64, Relaxed);
                self.say(Note::Extent(place, extent)).await?;
            }
            passed += header.size_bytes;
        }
        self.say(Note::End).await?;
        let Note::Committed = self.hear().await? else { return self.confused() };
        let as_of = (!is_resumed).then_some(now);
        self.pool
            .with(async move |pool| hold_only(pool, &recipient, &snapshots, as_of).await)
            .await
            .map(|()| is_resumed)
    }

    /// A copy that has hung up may have said why.
    async fn say(&mut self, note: Note) -> Result<(), Error> {
        let Err(error) = self.channel.send(note).await else { return Ok(()) };
        match self.channel.receive().await {
            Ok(Note::Failed(reason)) => Err(Error::Conflict(format!("{} says: {reason}", self.peer))),
            _ => Err(error),
        }
    }
}

async fn hold_only(
    pool: &mut Pool,
    (user, tag): &Recipient,
    ids: &[VolumeId],
    as_of: Option<u64>,
) -> Result<(), Error> {
    let mut catalog = pool.catalog.clone();
    if ids.iter().any(|id| catalog.snapshot(*id).is_none()) {
        return Err(Error::Conflict("a snapshot that the replica needs has been deleted".into()));
    }
    let gone = holds::move_to(&mut catalog, (user, tag), ids)?;
    replicas::edit(&mut catalog, user.uuid, |replica| {
        // The other end follows it, whether or not it knew.
        if replica.role != Role::Copy {
            (replica.role, replica.as_of) = (Role::Source, as_of.or(replica.as_of));
        }
    });
    if catalog == pool.catalog {
        Ok(())
    } else {
        volumes::plan_removal(pool, catalog, gone).await?.apply().await
    }
}

/// What is left of a transfer that broke off, if its snapshots are all there.
fn resumed(pool: &Pool, volumes: &[VolumeId], partial: &[Partial]) -> Option<Offer> {
    let mut offer = Offer { parts: Vec::new(), snapshots: Vec::new(), is_resumed: true };
    for (volume, Partial { snapshot, base, next_chunk }) in volumes.iter().zip(partial) {
        let find = |original| pool.catalog.snapshot_like(*volume, original);
        let (snapshot, base) =
            (find(*snapshot)?, if let Some(base) = base { Some(find(*base)?) } else { None });
        offer.parts.push((
            header_of(pool, snapshot, base).ok()?,
            Reader::new(pool, snapshot.id, base, *next_chunk).ok()?,
        ));
        offer.snapshots.push(snapshot.id);
    }
    (!partial.is_empty()).then_some(offer)
}

async fn offer(
    pool: &mut Pool,
    recipient: &Recipient,
    volumes: &[VolumeId],
    (known, partial): (&Known, &[Partial]),
    now: u64,
) -> Result<Offer, Error> {
    if let Some(offer) = resumed(pool, volumes, partial) {
        return Ok(offer);
    }
    let (user, tag) = recipient.clone();
    volumes.iter().try_for_each(|volume| check_room(&pool.catalog, *volume, &user))?;
    let base_of = |(volume, known): (&VolumeId, &Vec<_>)| {
        (!known.is_empty()).then(|| replicas::common(&pool.catalog, *volume, known).cloned()).transpose()
    };
    let bases = volumes.iter().zip(known).map(base_of).collect::<Result<Vec<Option<Snapshot>>, _>>()?;
    hold_only(pool, recipient, &Vec::from_iter(bases.iter().flatten().map(|base| base.id)), None).await?;

    let new = snapshots::new_snapshots(pool, &dated_names(&pool.catalog, volumes, "replica", now), now)?;
    space::check_snapshot_limits(pool, volumes.iter().copied()).await?;
    let hold = |it: &Snapshot| Hold {
        snapshot: it.id,
        tag: tag.clone(),
        user: Some(user.clone()),
        is_disposable: true,
    };
    let holds = Vec::from_iter(new.iter().map(hold));
    let hold_all = move |catalog: &mut Catalog| catalog.protection.holds.extend(holds.clone());
    let new = snapshots::plan_taking_with(pool, new, hold_all).await?.apply().await?;
    let mut offer =
        Offer { parts: Vec::new(), snapshots: new.iter().map(|it| it.id).collect(), is_resumed: false };
    for (snapshot, base) in new.iter().zip(bases.iter().map(Option::as_ref)) {
        offer.parts.push((header_of(pool, snapshot, base)?, Reader::new(pool, snapshot.id, base, 0)?));
    }
    Ok(offer)
}

/// Each keeps up to two snapshots of the volume, and a peer can make any number.
fn check_room(catalog: &Catalog, volume: VolumeId, user: &User) -> Result<(), Error> {
    let own = BTreeSet::from_iter(catalog.snapshots_of(volume).map(|snapshot| snapshot.id));
    let holds =
        catalog.protection.holds.iter().filter(|hold| hold.is_disposable && own.contains(&hold.snapshot));
    let others = BTreeSet::from_iter(
        holds.filter_map(|hold| Some(hold.user.as_ref()?.uuid)).filter(|it| *it != user.uuid),
    );
    if others.len() >= REPLICAS_PER_VOLUME_MAX {
        return Err(Error::Conflict(format!("a volume has at most {REPLICAS_PER_VOLUME_MAX} replicas")));
    }
    Ok(())
}
