//! Changing when a pool's data moves between its tiers.

use tierline_api_types::ChangeTiering;
use tierline_policies::tiering::Schedule;
use tierline_pool::Control;
use tierline_pool::jobs::relocation;

use crate::manager::Manager;
use crate::now;
use crate::run::{Halt, Run};

pub async fn change_tiering(
    manager: &Manager,
    run: Run,
    name: String,
    request: ChangeTiering,
) -> Result<(), Halt> {
    let ChangeTiering { days, start, end, rate } = request;
    manager
        .pools
        .get(&name)?
        .command(async move |_, pool| {
            let (old, rate) =
                (pool.catalog().tiering.schedule.clone(), rate.unwrap_or(pool.catalog().tiering.rate));
            let new = Schedule {
                days: days.unwrap_or(old.days),
                start: start.unwrap_or(old.start),
                end: end.unwrap_or(old.end),
            };
            let plan = relocation::plan_schedule(pool, new, rate).await?;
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
        })
        .await
}

pub async fn control_relocation(
    manager: &Manager,
    run: Run,
    name: String,
    control: Control,
) -> Result<(), Halt> {
    let verb = match control {
        Control::Start { .. } => "start",
        Control::Stop => "stop",
        Control::Pause => "pause",
        Control::Resume => "resume",
    };
    manager
        .pools
        .get(&name)?
        .command(async move |_, pool| {
            let plan = relocation::plan_control(pool, control, now()).await?;
            run.apply(plan, format!("{verb} relocation in the pool {name}")).await
        })
        .await
}
