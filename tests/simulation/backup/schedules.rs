//! What schedules take and keep, whatever the clock does.

use std::time::Duration;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use tierline_engine::{Pool, VolumeOptions};
use tierline_policies::timetable::Timetable;
use tierline_pool::backup::holds;
use tierline_pool::backup::schedules::{self, ScheduleOptions};
use tierline_reactor::time;

use crate::moves::{finish, second_pool};
use crate::rig::{Host, MIB, Machine, Rig, hdd};

const HOUR: u64 = 3600;
/// 2027-01-02, 12:00 UTC.
const NOON: u64 = 1_798_891_200;

fn hourly(volumes: &[String], keep: u32) -> ScheduleOptions {
    let timetable = Timetable { every_seconds: HOUR, at: None };
    ScheduleOptions { name: None, volumes: volumes.to_vec(), timetable, keep, is_expendable: false }
}

async fn schedule(pool: &mut Pool, options: ScheduleOptions) {
    schedules::plan(pool, options).await.unwrap().apply().await.unwrap();
}

/// Does all that is due while the clock shows `now`.
async fn tend_at(pool: &mut Pool, now: u64) {
    time::sleep(Duration::from_secs(11)).await;
    while pool.needs_tending(now) {
        pool.tend(now).await.unwrap();
        time::sleep(Duration::from_millis(500)).await;
    }
}

fn names(pool: &Pool, volume: &str) -> Vec<String> {
    pool.catalog().snapshots_of(pool.id_of(volume).unwrap()).map(|it| it.name.clone()).collect()
}

/// Each week ends a day after the clocks have changed, which they do at 01:00 UTC. `SIM_VOLUMES` sets the number of volumes.
#[test]
fn week_with_either_change_of_the_clocks_keeps_exactly_what_it_should() {
    for (start, days) in [
        ("2027-03-22T12:00Z", ["03-27T0130", "03-28T0130", "03-29T0030"]),
        ("2027-10-25T12:00Z", ["10-30T0030", "10-31T0030", "11-01T0130"]),
    ] {
        Machine { reactors: 2, leaves: 4096, ..Machine::default() }.run(1, async move |mut running| {
            running.node.time_zone = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
            let (rig, start) = (Rig::default(), start.parse::<Timestamp>().unwrap().as_second() as u64);
            let mut host = rig.create(&running).await;
            let others = (1..super::setting("SIM_VOLUMES").unwrap_or(12)).map(|it| format!("vm{it}"));
            let volumes = Vec::from_iter(["db".into()].into_iter().chain(others));
            for name in &volumes[1..] {
                host.pool.create_volume(VolumeOptions::new(name, 64 * MIB)).await.unwrap();
            }
            let timetable = Timetable { every_seconds: 24 * HOUR, at: "02:30".parse().ok() };
            for group in volumes.chunks(5) {
                schedule(&mut host.pool, hourly(group, 2)).await;
                schedule(&mut host.pool, ScheduleOptions { timetable, ..hourly(group, 3) }).await;
            }
            host.snapshot("hourly-2020-01-01T000000Z").await;
            for step in 0..=7 * 48 {
                host.write(0, 1, step as u8).await.unwrap();
                tend_at(&mut host.pool, start + step * HOUR / 2).await;
                if step == 100 {
                    rig.cut_power();
                    host = rig.open(&running).await.unwrap();
                }
            }
            let hours = ["T1100", "T1200"].map(|hour| format!("hourly-2027-{}{hour}00Z", &days[2][..5]));
            let kept = [&days.map(|day| format!("daily-2027-{day}00Z"))[..], &hours].concat();
            assert!(
                volumes[1..].iter().all(|name| names(&host.pool, name) == kept),
                "{:?}",
                names(&host.pool, "vm1")
            );
            assert_eq!(names(&host.pool, "db"), [&["hourly-2020-01-01T000000Z".into()], &kept[..]].concat());
            host.turn_to(&format!("db@{}", hours[0])).await;
            assert_eq!(host.read(0).await, Ok((7 * 48 - 2) as u8));
        });
    }
}

#[test]
fn downtime_or_a_wrong_clock_costs_one_snapshot_and_a_held_one_stays() {
    Machine::default().run(1, async |running| {
        let Host { mut pool, .. } = Rig::default().create(&running).await;
        schedule(&mut pool, hourly(&["db".into()], 3)).await;
        tend_at(&mut pool, NOON).await;
        let first = ["db@hourly-2027-01-02T120000Z".into()];
        holds::plan_holding(&mut pool, &first, "audit").await.unwrap().apply().await.unwrap();
        assert!(pool.delete_volume(pool.id_of("db").unwrap()).await.is_err());
        for hours in [9, 87_672, 10, 10, 11] {
            tend_at(&mut pool, NOON + hours * HOUR).await;
        }
        let times = ["2027-01-02T12", "2037-01-02T12", "2027-01-02T22", "2027-01-02T23"];
        let all = times.map(|time| format!("hourly-{time}0000Z"));
        assert_eq!(names(&pool, "db"), all);
        holds::plan_release(&mut pool, &first, "audit").await.unwrap().apply().await.unwrap();
        tend_at(&mut pool, NOON + 11 * HOUR).await;
        assert_eq!(names(&pool, "db"), all[1..]);
    });
}

#[test]
fn exporting_a_volume_keeps_none_of_its_snapshots_and_exporting_a_snapshot_keeps_that() {
    Machine::default().run(1, async |running| {
        let Host { mut pool, .. } = Rig::default().create(&running).await;
        schedule(&mut pool, hourly(&["db".into()], 1)).await;
        tend_at(&mut pool, NOON).await;
        let volumes = [pool.id_of("db").unwrap(), pool.catalog().snapshots[0].id];
        let export = serde_json::json!({
            "serial": "1", "iqn": "iqn.2000-01.a:c", "volumes": volumes, "hosts": [], "any_host": true, "read_only": true
        });
        pool.store_export("1", serde_json::from_value(export).unwrap()).await.unwrap();
        for hours in 1..4 {
            tend_at(&mut pool, NOON + hours * HOUR).await;
        }
        assert_eq!(names(&pool, "db"), ["hourly-2027-01-02T120000Z", "hourly-2027-01-02T150000Z"]);
    });
}

#[test]
fn expendable_snapshots_give_way_before_writes_fail_and_no_others_do() {
    for is_expendable in [true, false] {
        Machine::default().run(1, async move |running| {
            let rig = Rig { hdd: hdd("hdd", 256 * MIB, 1), slots: Some(0), ..Rig::default() };
            let mut host = rig.create(&running).await;
            schedule(&mut host.pool, ScheduleOptions { is_expendable, ..hourly(&["db".into()], 100) }).await;
            host.snapshot("mine").await;
            let (size, mut failures) = (host.stats().await.size_bytes / MIB / 16, 0);
            for hour in 0..24 {
                for chunk in 0..size {
                    failures += u64::from(host.write(chunk * 256, 256, hour as u8 + 1).await.is_err());
                }
                tend_at(&mut host.pool, NOON + hour * HOUR).await;
            }
            let names = names(&host.pool, "db");
            assert_eq!((failures == 0, names[0] == "mine"), (is_expendable, true));
            assert_eq!(names[1] == "hourly-2027-01-02T120000Z", !is_expendable);
            assert!(names.len() > 12, "{names:?}");
        });
    }
}

#[test]
fn schedule_at_a_snapshot_limit_says_why_it_fails_and_holds_up_no_other() {
    Machine::default().run(1, async |running| {
        let mut host = Rig::default().create(&running).await;
        host.prefill(2, 1).await;
        host.snapshot("old").await;
        host.prefill(2, 2).await;
        host.pool.limit_snapshots("db", MIB).await.unwrap();
        host.turn_to("log").await;
        for name in ["db", "log"] {
            schedule(&mut host.pool, hourly(&[name.into()], 3)).await;
        }
        tend_at(&mut host.pool, NOON).await;
        let errors = schedules::errors(&host.pool);
        assert!(
            errors[0].as_ref().is_some_and(|it| it.contains("limit")) && errors[1].is_none(),
            "{errors:?}"
        );
        host.pool.limit_snapshots("db", 0).await.unwrap();
        time::sleep(Duration::from_secs(30)).await;
        tend_at(&mut host.pool, NOON).await;
        assert_eq!(schedules::errors(&host.pool), [None, None]);
        assert_eq!([names(&host.pool, "db").len(), names(&host.pool, "log").len()], [2, 1]);
    });
}

#[test]
fn schedule_and_its_snapshots_move_with_their_volume() {
    Machine::default().run(1, async |running| {
        let (mut host, mut target) =
            (Rig::default().create(&running).await, second_pool(&running, 256 * MIB).await);
        schedule(&mut host.pool, hourly(&["db".into()], 1)).await;
        tend_at(&mut host.pool, NOON).await;
        host.pool.move_volumes(&["db".into()], &mut target).await.unwrap();
        finish(&mut host, &mut target).await;
        tend_at(&mut target, NOON + HOUR).await;
        assert_eq!(names(&target, "db"), ["hourly-2027-01-02T130000Z"]);
        assert!(host.pool.catalog().protection.is_empty());
    });
}
