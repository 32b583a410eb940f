//! Trouble that strikes all disks at once, and ends. It may cost no disk and no data, and needs no operator.

use std::cell::Cell;
use std::time::Duration;

use tierline_engine::{DeviceTimeouts, Pool};
use tierline_reactor::device::{Device, IoError};
use tierline_reactor::sim::{Outage, SimDisk};
use tierline_reactor::time;

use super::World;
use crate::model::Model;
use crate::rig::Running;

const ERRORS: [IoError; 6] =
    [IoError::IO, IoError::NODEV, IoError::NOLINK, IoError::TIMEDOUT, IoError::NODATA, IoError::REMOTEIO];
const WRITE_ERRORS: [IoError; 3] = [IoError::NOSPC, IoError::ROFS, IoError::IO];

#[derive(Clone, Copy, Debug)]
pub struct Plan {
    kind: Outage,
    spares_ssds: bool,
    duration: Duration,
    /// Whether the pool gives up waiting before the end.
    is_too_long: bool,
}

#[derive(Default)]
pub struct Outages {
    /// Of this life, until it has ended.
    pub coming: Cell<Option<Plan>>,
    /// Whether this life has had one. Commands may then fail.
    pub has_begun: Cell<bool>,
}

impl World {
    pub(super) fn plan_outage(&self) -> Plan {
        let (kind, longest_ms) = match self.pick(0..20) {
            0 => (Outage::Stall, 130_000),
            1..7 => (Outage::Stall, 8000),
            7..10 => (Outage::WriteErrors(WRITE_ERRORS[self.pick(0..3) as usize]), 3000),
            _ => {
                (Outage::Errors(ERRORS[self.pick(0..6) as usize]), [50, 2000, 7000][self.pick(0..3) as usize])
            }
        };
        let duration = Duration::from_millis(self.pick(1..longest_ms));
        Plan { kind, spares_ssds: self.one_in(3), duration, is_too_long: self.one_in(3) }
    }

    /// Mostly short ones, so that a disk is failed within a life.
    pub(super) fn timeouts(&self) -> DeviceTimeouts {
        let mut timeouts = DeviceTimeouts::default();
        if !self.one_in(8) {
            timeouts.silence = Duration::from_millis(self.pick(1200..2000));
            timeouts.errors = Duration::from_millis(self.pick(60..200));
        }
        match self.outages.coming.get() {
            Some(plan) if plan.is_too_long => timeouts.outage = plan.duration / 3,
            // Beyond the tolerance, hosts get errors.
            _ if self.faulty.get() => timeouts.outage = Duration::from_millis(self.pick(0..300)),
            _ => {}
        }
        timeouts
    }

    /// Has the planned outage, if there is one. Says whether the power was cut before its end.
    pub(super) async fn suffer_outage(&self, may_cut_power: bool) -> bool {
        let Some(plan) = self.outages.coming.get() else { return false };
        let mut disks = self.hardware.borrow().disks.clone();
        disks.retain(|disk| !plan.spares_ssds || disk.name().starts_with("hdd"));
        disks.iter().for_each(|disk| disk.set_outage(Some(plan.kind)));
        tracing::info!("{plan:?} begins");
        self.outages.has_begun.set(true);
        self.faulty.set(self.faulty.get() || plan.is_too_long);
        self.tally.borrow_mut().stalls += u64::from(plan.kind == Outage::Stall);
        self.tally.borrow_mut().error_bursts += u64::from(plan.kind != Outage::Stall);
        time::sleep(plan.duration).await;
        if may_cut_power && self.one_in(4) {
            return true;
        }
        disks.iter().for_each(|disk: &SimDisk| disk.set_outage(None));
        self.outages.coming.set(None);
        false
    }

    /// Does what the daemon does once the outage is over, after which all I/O has to succeed.
    pub(super) async fn serve_again(&self, running: &Running, mut pool: Pool) -> Pool {
        while self.outages.coming.get().is_some() {
            time::sleep(Duration::from_millis(100)).await;
        }
        // Reports of errors take a moment to lapse, and the lease to be renewed.
        time::sleep(Duration::from_secs(3)).await;
        while pool.outage().is_some() {
            time::sleep(Duration::from_millis(100)).await;
        }
        self.faulty.set(false);
        if pool.monitor().has_failed().await {
            let _ = pool.close().await;
            self.each_model(Model::crash);
            pool = self.open(running).await.unwrap();
            self.tally.borrow_mut().reopenings += 1;
        }
        self.read_written(&running.engines[0], &pool).await;
        for (volume, handle) in self.volumes.iter().zip(self.handles(&pool)).cycle().take(10) {
            self.operate(&running.engines[0], volume, handle).await;
        }
        self.observe(&pool);
        self.tally.borrow_mut().outages_outlived += 1;
        pool
    }
}
