//! A pool's tiering, as the API shows and changes it.

use tierline_engine::{Control, Error, Pool};
use tierline_policies::tiering::Schedule;

use super::Manager;
use super::jobs::now;
use crate::api::types::{ChangeTiering, TieringStatus};

pub fn status(pool: &Pool) -> TieringStatus {
    let (catalog, status) = (pool.catalog(), pool.tiering_status(now()));
    TieringStatus {
        state: catalog.tiering.relocation.state,
        rate: status.rate,
        schedule: catalog.tiering.schedule.clone(),
        window_start: status.window.as_ref().map(|window| window.start),
        window_end: status.window.map(|window| window.end),
        slice_bytes: catalog.geometry.slice_bytes(),
        analysed: status.analysed,
        to_move: status.to_move,
        seconds_left: status.time_left.as_secs(),
    }
}

impl Manager {
    pub async fn change_tiering(&self, name: &str, request: ChangeTiering) -> Result<(), Error> {
        let (ChangeTiering { days, start, end, rate }, mut pools) = (request, self.pools.lock().await);
        let pool = pools.get(name)?;
        let (old, rate) =
            (pool.catalog().tiering.schedule.clone(), rate.unwrap_or(pool.catalog().tiering.rate));
        let new = Schedule {
            days: days.unwrap_or(old.days),
            start: start.unwrap_or(old.start),
            end: end.unwrap_or(old.end),
        };
        pool.configure_tiering(new, rate).await?;
        let schedule = &pool.catalog().tiering.schedule;
        tracing::info!(
            event = "pool.changed",
            pool = name,
            "the pool {name} relocates {schedule}, at the rate {}",
            rate.name()
        );
        Ok(())
    }

    pub async fn control_relocation(&self, name: &str, control: Control) -> Result<(), Error> {
        self.pools.lock().await.get(name)?.control_relocation(control, now()).await
    }
}
