//! All of a pool's jobs are driven, reported and cancelled alike.

use futures::future::try_join_all;
use tierline_engine::Pool;
use tierline_pool::jobs;
use tierline_pool::jobs::report::{JobReport, JobType};
use tierline_reactor::time;

use crate::rig::{Host, Machine, Rig, scattered};

fn report(pool: &Pool, kind: JobType) -> Option<JobReport> {
    jobs::reports(pool).into_iter().find(|job| job.kind == kind)
}

/// Returns what the job had done, and of how much, before each step.
async fn finish(pool: &mut Pool, kind: JobType) -> Vec<(u64, u64)> {
    let mut progress = Vec::new();
    while let Some(job) = report(pool, kind) {
        assert_eq!(job.error, None);
        progress.push((job.progress.done_bytes, job.progress.total_bytes));
        time::sleep(jobs::step(pool, 0).await.expect("a job that is reported takes a step")).await;
    }
    progress
}

#[test]
fn freeing_shows_its_progress_and_resumes_after_a_power_cut() {
    let rig = Rig::with_cache_blocks(0);
    let disks = rig.clone();
    Machine::default().run(1, async move |running| {
        let mut host = disks.create(&running).await;
        let scatter = async |host: &Host, byte| {
            for blocks in scattered(48 * 256).chunks(64) {
                try_join_all(blocks.iter().map(|block| host.write(block * 64, 1, byte))).await.unwrap();
            }
        };
        scatter(&host, 1).await;
        host.snapshot("old").await;
        scatter(&host, 2).await;
        let name = format!("{}@old", host.pool.catalog().volumes[0].name);
        host.pool.delete_snapshot(&name).await.unwrap();
        // The lanes have begun by now.
        let total = report(&host.pool, JobType::Freeing).unwrap().progress.total_bytes;
        assert!((40 << 20..=48 << 20).contains(&total), "{total}");
        assert!(jobs::plan_cancellation(&mut host.pool, JobType::Freeing, "", 0).await.is_err());
    });
    rig.cut_power();
    Machine { leaves: 2, ..Machine::default() }.run(2, async move |running| {
        let mut host = rig.open(&running).await.unwrap();
        let progress = finish(&mut host.pool, JobType::Freeing).await;
        assert!(
            progress.is_sorted() && progress.iter().any(|(done, total)| (1..*total).contains(done)),
            "{progress:?}"
        );
        assert_eq!((host.stats().await.freeing_bytes, host.pool.is_merging()), (0, false));
    });
}

#[test]
fn job_is_cancelled_only_while_it_runs_and_only_if_the_plan_is_applied() {
    Machine::default().run(1, async |running| {
        let mut host = Rig::default().create(&running).await;
        for job in JobType::ALL {
            assert!(jobs::plan_cancellation(&mut host.pool, *job, "none", 0).await.is_err(), "{job:?}");
        }
        host.pool.scrub(0).await.unwrap();
        drop(jobs::plan_cancellation(&mut host.pool, JobType::Scrub, "", 0).await.unwrap());
        assert!(report(&host.pool, JobType::Scrub).is_some());
        jobs::plan_cancellation(&mut host.pool, JobType::Scrub, "", 0).await.unwrap().apply().await.unwrap();
        assert!(jobs::reports(&host.pool).is_empty());
    });
}
