//! A pool's RAID groups, spares and scrubs, as the API changes them.

use tierline_api_types::plans::DryRunReport;
use tierline_api_types::{
    AddGroup, AddSpares, Erase, NameDevices, RemoveGroup, ReplaceDevice, ScheduleScrubs, SurveyDevices,
    SurveyedDevice,
};
use tierline_format::{Catalog, Error, RaidLevel};
use tierline_policies::cleaning::COSTLY_PERCENT;
use tierline_policies::tiering::Tier;
use tierline_pool::fullness::CRITICAL_PERCENT;
use tierline_pool::jobs::{removal, scrub as scrubs, tidying};
use tierline_pool::{NewDevices, Pool, devices, survey};
use tierline_system::machine::memory_available;

use crate::devices::members::pick;
use crate::devices::taking;
use crate::manager::Manager;
use crate::now;
use crate::request::warn;
use crate::run::{Halt, Run};

fn tier_or_lowest(pool: &Pool, tier: Option<Tier>) -> Tier {
    tier.or(pool.catalog().hdd.iter().map(|group| group.tier).max()).unwrap_or_default()
}

/// Refuses a last group that survives fewer failures than its tier did or, in a new tier, than the pool did.
fn check_not_weaker(grown: &Catalog) -> Result<(), Error> {
    let Some((new, old)) = grown.hdd.split_last() else { return Ok(()) };
    let has_tier = old.iter().any(|group| group.tier == new.tier);
    let levels = old.iter().filter(|group| !has_tier || group.tier == new.tier).map(|group| group.raid);
    let failures = |raid: RaidLevel| ["no failure", "one failure", "two failures"][raid.tolerance()];
    match levels.min_by_key(|raid| raid.tolerance()) {
        Some(weakest) if new.raid.tolerance() < weakest.tolerance() => Err(Error::Conflict(format!(
            "these {} devices would form a {} group, which survives {}, while the {weakest} of the pool {} survives {}; \
             losing a group loses the pool, so add more devices, or pass --raid {1} to accept that",
            new.members.len(),
            new.raid,
            failures(new.raid),
            grown.name,
            failures(weakest),
        ))),
        _ => Ok(()),
    }
}

pub async fn survey_devices(manager: &Manager, request: SurveyDevices) -> Result<Vec<SurveyedDevice>, Error> {
    let (devices, _claim) = taking::for_formatting(manager, &request.devices, Vec::new(), || Ok(())).await?;
    let Erase { force, discard_dirty_data } = request.erase;
    let contents =
        survey(&manager.node, NewDevices { devices: devices.clone(), force, discard_dirty_data }).await?;
    let found = request.devices.into_iter().zip(devices).zip(contents);
    Ok(found
        .map(|((name, device), holds)| SurveyedDevice { name, size_bytes: device.size(), holds })
        .collect())
}

pub async fn add_group(manager: &Manager, run: Run, name: String, request: AddGroup) -> Result<(), Halt> {
    let pool = manager.pools.get(&name)?;
    let (new, _claim) = taking::for_pool(manager, &pool, &request.hdd, request.erase).await?;
    pool.command(async move |_, pool| {
        let tier = tier_or_lowest(pool, request.tier);
        let plan = devices::plan_growth(pool, new, request.raid, tier, memory_available()).await?;
        if request.raid.is_none() {
            check_not_weaker(plan.outcome())?;
        }
        run.rearrange(plan, format!("add a RAID group to the {} tier of the pool {name}", tier.name()))
            .await?;
        tracing::info!(event = "pool.grown", pool = name, "added a RAID group to the pool {name}");
        Ok(())
    })
    .await
}

pub async fn remove_group(
    manager: &Manager,
    run: Run,
    name: String,
    request: RemoveGroup,
) -> Result<(), Halt> {
    let would = format!(
        "move the data of {} to the other groups of the pool {name}, and free its devices",
        request.group
    );
    let pool = manager.pools.get(&name)?;
    pool.command(async move |_, pool| {
        let group = &request.group;
        let fullness = removal::alarming_fill(pool, group).await?.map(|fill| {
            let health = if fill >= CRITICAL_PERCENT { "critical" } else { "a warning" };
            format!(
                "{fill}% full while {group} is being removed, as the space of {group} counts as taken, so its health is {health}"
            )
        });
        let warning = fullness.iter().map(|words| format!("leave the pool {name} {words}"));
        let report = DryRunReport::from(Vec::from_iter([would].into_iter().chain(warning)));
        let plan = removal::plan(pool, group).await?;
        let report = report.leaving(plan.outcome());
        run.apply(plan, report).await?;
        if let Some(words) = fullness {
            warn(format!("the pool {name} is {words}"));
        }
        Ok(())
    })
    .await
}

pub async fn tidy(manager: &Manager, run: Run, name: String) -> Result<(), Halt> {
    let owner = manager.pools.get(&name)?;
    let begun = owner.command(async move |_, pool| {
        let (stats, _) = pool.stats().await?;
        let percent = 100 * u128::from(stats.used_bytes) / u128::from(stats.size_bytes.max(1));
        let cost = (percent >= COSTLY_PERCENT.into()).then(|| {
            format!("write many times what the pool {name} holds, as it is {percent}% full; it is quicker to free space first")
        });
        let would = Vec::from_iter([format!("begin to tidy the pool {name}")].into_iter().chain(cost.clone()));
        run.apply(tidying::plan(pool).await?, would).await?;
        cost.into_iter().for_each(|cost| warn(format!("tidying will {cost}")));
        Ok(())
    });
    begun.await
}

pub async fn add_spares(manager: &Manager, run: Run, name: String, request: AddSpares) -> Result<(), Halt> {
    let pool = manager.pools.get(&name)?;
    let (new, _claim) = taking::for_pool(manager, &pool, &request.devices, request.erase).await?;
    pool.command(async move |_, pool| {
        let tier = (!request.for_cache).then(|| tier_or_lowest(pool, request.tier));
        let would = format!("give the pool {name} the spares {}", request.devices.join(", "));
        run.rearrange(devices::plan_spares(pool, new, tier).await?, would).await?;
        tracing::info!(
            event = "spare.added",
            pool = name,
            "the pool {name} has new spares: {}",
            request.devices.join(", ")
        );
        Ok(())
    })
    .await
}

pub async fn remove_spares(
    manager: &Manager,
    run: Run,
    name: String,
    request: NameDevices,
) -> Result<(), Halt> {
    manager
        .pools
        .get(&name)?
        .command(async move |_, pool| {
            let spares = pick(
                pool.catalog().spares.iter().map(|spare| &spare.member),
                &request.devices,
                "is not a spare of the pool",
            )?;
            let would = format!("take the spares {} out of the pool {name}", request.devices.join(", "));
            run.rearrange(devices::plan_spare_removal(pool, &spares).await?, would).await?;
            tracing::info!(
                event = "spare.removed",
                pool = name,
                "the pool {name} gave up the spares {}",
                request.devices.join(", ")
            );
            Ok(())
        })
        .await
}

pub async fn replace_device(
    manager: &Manager,
    run: Run,
    name: String,
    request: ReplaceDevice,
) -> Result<(), Halt> {
    let pool = manager.pools.get(&name)?;
    let ReplaceDevice { old, new, erase } = request;
    let would = format!("rebuild {old} of the pool {name} onto {new}, which then takes its place");
    let (new, _claim) = taking::for_pool(manager, &pool, &[new], erase).await?;
    pool.command(async move |_, pool| {
        let members = pool.catalog().groups().flat_map(|(_, group)| &group.members);
        let old = pick(members, &[old], "is in no RAID group of the pool")?;
        run.rearrange(devices::plan_replacement(pool, old[0], new).await?, would).await
    })
    .await
}

pub async fn fail_devices(
    manager: &Manager,
    run: Run,
    name: String,
    request: NameDevices,
) -> Result<(), Halt> {
    manager
        .pools
        .get(&name)?
        .command(async move |_, pool| {
            let sound = pool.catalog().members().filter(|member| !member.failed);
            let failing = pick(sound, &request.devices, "is not a working device of the pool")?;
            let plan = devices::plan_failures(pool, &failing).await?;
            let rebuild =
                if plan.outcome().spares.is_empty() { "" } else { ", and rebuild onto any spare that fits" };
            let would = format!("stop using {} in the pool {name}{rebuild}", request.devices.join(", "));
            run.rearrange(plan, would).await?;
            if let Err(error) = pool.tend(now()).await {
                warn(format!(
                    "the upkeep of the pool {name} is held up, and the daemon keeps trying: {error}"
                ));
            }
            Ok(())
        })
        .await
}

pub async fn scrub(manager: &Manager, run: Run, name: String) -> Result<(), Halt> {
    let would = format!("begin to scrub the pool {name}");
    manager
        .pools
        .get(&name)?
        .command(async move |_, pool| run.apply(scrubs::plan(pool, now()).await?, would).await)
        .await
}

pub async fn schedule_scrubs(
    manager: &Manager,
    run: Run,
    name: String,
    request: ScheduleScrubs,
) -> Result<(), Halt> {
    let days = request.interval_days;
    manager
        .pools
        .get(&name)?
        .command(async move |_, pool| {
            let would = match days {
                0 => format!("scrub the pool {name} only when asked"),
                days => format!("scrub the pool {name} every {days} days"),
            };
            run.apply(scrubs::plan_interval(pool, days).await?, would).await?;
            tracing::info!(
                event = "pool.changed",
                pool = name,
                "changed the scrub interval of the pool {name} to {days} days"
            );
            Ok(())
        })
        .await
}
