//! Moving volumes between the node's pools.

use std::time::Duration;

use tierline_engine::format::{Moving, Volume};
use tierline_engine::{Error, Pool};
use uuid::Uuid;

use super::jobs::PAUSE_AFTER_ERROR;
use super::{Manager, Pools};
use crate::api::run::{Halt, Run};
use crate::api::types::MoveVolumes;

impl Pools {
    /// The places of each source and its target.
    pub(super) fn next_moves(&self) -> impl Iterator<Item = [usize; 2]> {
        let is_involved = |(_, pool): &(_, &Pool)| {
            !pool.is_lost() && pool.catalog().volumes.iter().any(|it| it.moving.is_some())
        };
        let pools = || self.open.iter().enumerate();
        let pairs = pools().flat_map(move |source| pools().map(move |target| (source, target)));
        pairs
            .filter(move |(source, target)| {
                source.0 != target.0 && (is_involved(source) || is_involved(target))
            })
            .filter(|(source, target)| source.1.catalog().sends_to(target.1.catalog()))
            .map(|(source, target)| [source.0, target.0])
    }

    fn pair(&mut self, names: [&str; 2]) -> Result<[&mut Pool; 2], Error> {
        let mut places = [0; 2];
        for (place, name) in places.iter_mut().zip(names) {
            self.get(name)?;
            *place = self.open.iter().take_while(|pool| pool.catalog().name != name).count();
        }
        self.open
            .get_disjoint_mut(places)
            .map_err(|_| Error::Invalid(format!("it is in the pool {} already", names[0])))
    }

    fn open_name(&self, uuid: Uuid) -> Option<&String> {
        self.open.iter().map(Pool::catalog).find(|catalog| catalog.uuid == uuid).map(|catalog| &catalog.name)
    }

    /// The pools that a volume is being moved to and from.
    pub(super) fn ends_of_move(&self, volume: &Volume) -> (Option<String>, Option<String>) {
        let name = |uuid: Uuid| Some(self.open_name(uuid).map_or_else(|| uuid.to_string(), String::clone));
        match volume.moving {
            Some(Moving::To(pool) | Moving::GoneTo(pool)) => (name(pool), None),
            Some(Moving::From(pool)) => (None, name(pool)),
            None => (None, None),
        }
    }

    /// Why a move from this pool is held up.
    pub(super) fn move_error(&self, pool: &Pool) -> Option<String> {
        let is_stranded = |volume: &Volume| matches!(volume.moving, Some(Moving::To(to) | Moving::GoneTo(to)) if self.open_name(to).is_none());
        let is_stranded = pool.catalog().volumes.iter().any(is_stranded);
        is_stranded
            .then(|| "the other pool is not open".into())
            .or_else(|| self.move_errors.get(&pool.catalog().name).cloned())
    }
}

impl Manager {
    pub async fn move_volumes(
        &self,
        run: Run,
        name: &str,
        MoveVolumes { volumes, to }: MoveVolumes,
    ) -> Result<(), Halt> {
        if volumes.is_empty() {
            return Err(Error::Invalid("name a volume to move".into()).into());
        }
        let mut pools = self.pools.lock().await;
        let [source, target] = pools.pair([name, &to])?;
        let would = format!("move {} from the pool {name} to {to}", volumes.join(", "));
        run.apply(source.plan_move(&volumes, target).await?, would).await?;
        tracing::info!(
            event = "move.started",
            pool = name,
            "began to move {} from the pool {name} to {to}",
            volumes.join(", ")
        );
        Ok(())
    }

    pub async fn cancel_move(&self, run: Run, name: &str) -> Result<(), Halt> {
        let mut pools = self.pools.lock().await;
        let would = format!("stop moving volumes from the pool {name}, and delete their copies");
        run.apply(pools.get(name)?.plan_move_cancellation()?, would).await?;
        pools.move_errors.remove(name);
        tracing::info!(event = "move.cancelled", pool = name, "stopped moving volumes from the pool {name}");
        Ok(())
    }

    /// Returns how long to wait before the next steps.
    pub(super) async fn advance_moves(&self) -> Duration {
        let (pools, mut pause) = (&mut *self.pools.lock().await, PAUSE_AFTER_ERROR);
        for places in Vec::from_iter(pools.next_moves()) {
            let Ok([source, target]) = pools.open.get_disjoint_mut(places) else { continue };
            let (name, before) = (source.catalog().name.clone(), target.catalog().clone());
            let stepped = source.advance_move(target).await;
            self.announce_arrivals(&name, &before.volumes, target).await;
            match stepped.map_err(|error| error.to_string()) {
                Ok(rest) => (pause, _) = (pause.min(rest), pools.move_errors.remove(&name)),
                Err(error) if pools.move_errors.get(&name) == Some(&error) => {}
                Err(error) => {
                    tracing::error!(
                        event = "job.stalled",
                        pool = name,
                        "a move from the pool {name} is held up: {error}"
                    );
                    pools.move_errors.insert(name, error);
                }
            }
        }
        pause
    }

    async fn announce_arrivals(&self, source: &str, before: &[Volume], target: &Pool) {
        let (catalog, mut has_any) = (target.catalog(), false);
        for volume in
            before.iter().filter(|it| !it.is_here() && catalog.volume(it.id).is_some_and(Volume::is_here))
        {
            let (pool, name) = (&catalog.name, &volume.name);
            tracing::info!(
                event = "move.finished",
                pool,
                "moved the volume {source}/{name} to {pool}/{name}"
            );
            has_any = true;
        }
        if has_any {
            self.publish_all(target).await;
        }
    }
}
