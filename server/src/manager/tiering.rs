//! A pool's tiering, as the API shows and changes it.

use tierline_engine::{Control, Pool};
use tierline_policies::tiering::Schedule;

use super::Manager;
use super::jobs::now;
use crate::api::run::{Halt, Run};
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
    pub async fn change_tiering(&self, run: Run, name: &str, request: ChangeTiering) -> Result<(), Halt> {
        let (ChangeTiering { days, start, end, rate }, mut pools) = (request, self.pools.lock().await);
        let pool = pools.get(name)?;
        let (old, rate) =
            (pool.catalog().tiering.schedule.clone(), rate.unwrap_or(pool.catalog().tiering.rate));
        let new = Schedule {
            days: days.unwrap_or(old.days),
            start: start.unwrap_or(old.start),
            end: end.unwrap_or(old.end),
        };
        let plan = pool.plan_tiering(new, rate)?;
        let schedule = &plan.outcome().tiering.schedule;
        let would = format!("have the pool {name} relocate {schedule}, at the rate {}", rate.name());
        run.apply(plan, would).await?;
        let schedule = &pool.catalog().tiering.schedule;
        tracing::info!(
            event = "pool.changed",
            pool = name,
            "the pool {name} relocates {schedule}, at the rate {}",
            rate.name()
        );
        Ok(())
    }

    pub async fn control_relocation(&self, run: Run, name: &str, control: Control) -> Result<(), Halt> {
        let verb = match control {
            Control::Start { .. } => "start",
            Control::Stop => "stop",
            Control::Pause => "pause",
            Control::Resume => "resume",
        };
        let mut pools = self.pools.lock().await;
        let plan = pools.get(name)?.plan_relocation(control, now())?;
        run.apply(plan, format!("{verb} relocation in the pool {name}")).await
    }
}
