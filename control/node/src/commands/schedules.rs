//! Setting and removing schedules of snapshots.

use tierline_api_types::{RemoveSchedule, ScheduleStatus, SetSchedule};
use tierline_policies::timetable::Timetable;
use tierline_pool::Pool;
use tierline_pool::backup::schedules::{self, ScheduleOptions};
use tierline_pool::view::View;

use super::snapshots::{check_some, listed};
use crate::manager::Manager;
use crate::run::{Halt, Run};
use crate::status::backup;

pub async fn set(
    manager: &Manager,
    run: Run,
    pool: String,
    request: SetSchedule,
) -> Result<ScheduleStatus, Halt> {
    let SetSchedule { volumes, name, every_seconds, at, keep, expendable } = request;
    let (timetable, all, owner) =
        (Timetable { every_seconds, at }, listed(&pool, &volumes), manager.pools.get(&pool)?);
    let options = ScheduleOptions { name, volumes, timetable, keep, is_expendable: expendable };
    let set = async move |_: &Manager, owner: &mut Pool| {
        let (before, plan) =
            (owner.catalog().protection.schedules.len(), schedules::plan(owner, options).await?);
        let outcome = &plan.outcome().protection.schedules;
        let Some(new) = outcome.last() else { return Err(tierline_format::Error::Unreachable.into()) };
        let what = format!("the schedule {} of {all}, which keeps {keep}", new.name);
        let mut would = vec![format!("{} {what}", if outcome.len() > before { "add" } else { "change" })];
        let surplus = new.snapshots.len().saturating_sub(keep as usize * new.volumes.len());
        would.extend(
            (surplus > 0).then(|| format!("delete its {surplus} oldest snapshots, unless they are held")),
        );
        let schedule = run.apply(plan, would).await?;
        tracing::info!(event = "schedule.changed", pool, "set {what}");
        Ok(backup::of_schedule(&View::of(owner), &schedule, None))
    };
    owner.command(set).await
}

pub async fn remove(manager: &Manager, run: Run, pool: String, request: RemoveSchedule) -> Result<(), Halt> {
    let (RemoveSchedule { volumes, name }, owner) = (request, manager.pools.get(&pool)?);
    check_some(&volumes, "volume")?;
    let which = name.as_ref().map_or("all schedules".into(), |name| format!("the schedule {name}"));
    let what = format!("{} out of {which}", listed(&pool, &volumes));
    let remove = async move |_: &Manager, owner: &mut Pool| {
        let plan = schedules::plan_removal(owner, &volumes, name.as_deref()).await?;
        run.apply(plan, format!("take {what}, and leave the snapshots")).await?;
        tracing::info!(event = "schedule.changed", pool, "took {what}");
        Ok(())
    };
    owner.command(remove).await
}
