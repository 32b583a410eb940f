//! What the two ends of a replica do over a connection. Neither keeps its pool while it waits for the other.
//!
//! Invariants:
//! - The copy's volumes change only in one transaction, to snapshots that the source took at one moment.
//! - The source holds the last snapshots that it knows the copy to have, and those that it has offered since. So the two always have
//!   one in common, whichever of them crashes, and whenever.

mod receive;
mod send;

use std::sync::atomic::AtomicU64;

use tierline_format::Error;
use tierline_format::protection::{Pairing, Replica, ReplicaSettings, Role, User};
use tierline_remote::replication::{Call, Known, Loss, Note, Purpose, TEXT_BYTES_MAX};
use uuid::Uuid;

use super::replicas;
use crate::Pool;

/// A way to a pool that others use too.
#[expect(async_fn_in_trait, reason = "a transfer stays on one thread")]
pub trait Access {
    async fn with<T: Send + 'static>(
        &self,
        work: impl AsyncFnOnce(&mut Pool) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error>;
}

/// A connection to the other end. It fails rather than wait for ever.
#[expect(async_fn_in_trait, reason = "a transfer stays on one thread")]
pub trait Channel {
    async fn send(&mut self, note: Note) -> Result<(), Error>;
    async fn receive(&mut self) -> Result<Note, Error>;
}

/// Of one transfer.
#[derive(Default)]
pub struct Progress {
    /// Of data, as it goes over the link.
    pub sent_bytes: AtomicU64,
    /// How far it has come through the volumes, and their size.
    pub done_bytes: AtomicU64,
    pub total_bytes: AtomicU64,
}

/// One end of one connection.
pub struct End<'a, A, C> {
    pub pool: &'a A,
    pub channel: &'a mut C,
    /// This node's name for the other.
    pub peer: String,
    pub progress: &'a Progress,
    pub now: u64,
}

fn call_of(pool: &Pool, replica: &Replica, purpose: Purpose) -> Note {
    let volume = |it: &Pairing| (it.remote_uuid, format!("{}/{}", pool.catalog.name, it.name));
    Note::Call(Call { replica: replica.uuid, volumes: replica.volumes.iter().map(volume).collect(), purpose })
}

impl<A: Access, C: Channel> End<'_, A, C> {
    /// The other end's failure is an error.
    async fn hear(&mut self) -> Result<Note, Error> {
        match self.channel.receive().await? {
            Note::Failed(reason) => Err(Error::Conflict(format!("{} says: {reason}", self.peer))),
            note => Ok(note),
        }
    }

    fn confused<T>(&self) -> Result<T, Error> {
        Err(Error::Conflict(format!("{} says what is not understood", self.peer)))
    }

    /// Tells the other end why this one stops, if it still listens.
    async fn conclude<T>(&mut self, outcome: Result<T, Error>) -> Result<T, Error> {
        if let Err(error) = &outcome {
            let reason = error.to_string().replace(char::is_control, " ");
            let _ = self.channel.send(Note::Failed(reason.chars().take(TEXT_BYTES_MAX / 4).collect())).await;
        }
        outcome
    }

    /// Makes one transfer for a replica that this end calls for. It says whether that had been begun before, and so has older snapshots.
    pub async fn update(&mut self, uuid: Uuid) -> Result<bool, Error> {
        let look = self.pool.with(async move |pool| {
            let replica = replicas::by_uuid(&pool.catalog, uuid)?;
            let purpose =
                if replica.role == Role::Copy { Purpose::Pull } else { Purpose::Push(replica.settings) };
            Ok((call_of(pool, replica, purpose), replica.clone()))
        });
        let (call, replica) = look.await?;
        if replica.role == Role::Promoted {
            return Err(Error::Conflict("the replica has been promoted".into()));
        }
        self.channel.send(call).await?;
        let outcome = match replica.role {
            Role::Copy => self.receive_snapshots(uuid).await,
            _ => {
                self.send_snapshots(
                    (replica.user(), replicas::tag(&replica.peer, &replica.volumes)),
                    replica.ids(),
                )
                .await
            }
        };
        self.conclude(outcome).await
    }

    /// What the other end has of a replica's volumes, and whether it is the copy. The replica need not exist here yet.
    pub async fn inspect(&mut self, replica: Replica) -> Result<(Known, bool), Error> {
        let call = self.pool.with(async move |pool| Ok(call_of(pool, &replica, Purpose::Inspect))).await?;
        self.channel.send(call).await?;
        match self.hear().await? {
            Note::Inspected { known, is_copy } => Ok((known, is_copy)),
            _ => self.confused(),
        }
    }

    /// Makes the other end the copy, and then this one the source. After a failure in between, it can be done again.
    pub async fn demote_other_end(
        &mut self,
        uuid: Uuid,
        force: bool,
        is_dry_run: bool,
    ) -> Result<Vec<Loss>, Error> {
        let call = self.pool.with(async move |pool| {
            let replica = replicas::by_uuid(&pool.catalog, uuid)?;
            let known = replicas::known(&pool.catalog, uuid, replica.volumes.iter().map(|it| it.volume));
            Ok(call_of(
                pool,
                replica,
                Purpose::Demote { known, settings: replica.settings, force, is_dry_run },
            ))
        });
        self.channel.send(call.await?).await?;
        let Note::Demoted(losses) = self.hear().await? else { return self.confused() };
        if !is_dry_run {
            self.pool.with(async move |pool| replicas::become_source(pool, uuid).await).await?;
        }
        Ok(losses)
    }

    /// Does what the other end calls for, which has been found to have the right to that.
    pub async fn answer(&mut self, call: Call) -> Result<(), Error> {
        let outcome = self.serve(call).await;
        self.conclude(outcome).await
    }

    async fn serve(&mut self, Call { replica: uuid, volumes, purpose }: Call) -> Result<(), Error> {
        let (user, now) = (User { peer: self.peer.clone(), uuid }, self.now);
        let own = user.clone();
        let (replica, role) = self.pool.with(async move |pool| as_called(pool, own, volumes)).await?;
        let is_copy = role == Some(Role::Copy);
        let reply = match purpose {
            Purpose::Pull if is_copy => {
                return Err(Error::Conflict("it is the copy too; promote one of the two".into()));
            }
            Purpose::Pull => {
                let tag = replicas::tag(&replica.peer, &replica.volumes);
                return self.send_snapshots((user, tag), replica.ids()).await.map(drop);
            }
            Purpose::Push(settings) if is_copy => {
                self.pool.with(async move |pool| follow_settings(pool, uuid, settings).await).await?;
                return self.receive_snapshots(uuid).await.map(drop);
            }
            Purpose::Push(_) => {
                return Err(Error::Conflict(
                    "it has been promoted; run `tierline replica reverse` to follow it".into(),
                ));
            }
            Purpose::Inspect => {
                let volumes = replica.ids().into_iter().map(Some);
                let known = self
                    .pool
                    .with(async move |pool| Ok(replicas::known(&pool.catalog, uuid, volumes)))
                    .await?;
                Note::Inspected { known, is_copy }
            }
            Purpose::Demote { known, settings, is_dry_run, .. } => {
                let demote = self.pool.with(async move |pool| {
                    let (plan, losses) =
                        replicas::plan_demotion(pool, Replica { settings, ..replica }, &known, now).await?;
                    if is_dry_run { Ok(losses) } else { plan.apply().await.map(|()| losses) }
                });
                Note::Demoted(demote.await?)
            }
        };
        self.channel.send(reply).await
    }
}

/// The record that the end that is called would have as the copy, and the role that it has, if it has a record.
fn as_called(
    pool: &Pool,
    user: User,
    volumes: Vec<(Uuid, String)>,
) -> Result<(Replica, Option<Role>), Error> {
    let catalog = &pool.catalog;
    let pairing = |(uuid, remote_name): (Uuid, String)| {
        let volume = catalog.volumes.iter().find(|it| it.uuid == uuid && it.is_here() && !catalog.hides(it));
        let volume = volume
            .ok_or_else(|| Error::NotFound("a replica's origins are volumes, all of one pool".into()))?;
        Ok(Pairing {
            name: volume.name.clone(),
            volume: Some(volume.id),
            remote_name,
            remote_uuid: Uuid::nil(),
        })
    };
    let replica = Replica {
        uuid: user.uuid,
        peer: user.peer,
        role: Role::Copy,
        calls: false,
        volumes: volumes.into_iter().map(pairing).collect::<Result<_, Error>>()?,
        settings: ReplicaSettings::default(),
        snapshots: Vec::new(),
        as_of: None,
    };
    let old = catalog.protection.replica(replica.uuid);
    if old.is_some_and(|old| old.calls || old.peer != replica.peer || old.ids() != replica.ids()) {
        return Err(Error::Conflict(
            "the pool has another replica with that identity; a replica belongs in another pool".into(),
        ));
    }
    Ok((replica, old.map(|old| old.role)))
}

/// The caller decides the interval, which says when the copy is behind. How much history the copy keeps is not its to change.
async fn follow_settings(pool: &mut Pool, uuid: Uuid, theirs: ReplicaSettings) -> Result<(), Error> {
    let old = replicas::by_uuid(&pool.catalog, uuid)?.settings;
    let new = ReplicaSettings { keep: old.keep, ..theirs };
    if new == old { Ok(()) } else { replicas::plan_settings(pool, uuid, new).await?.apply().await }
}
