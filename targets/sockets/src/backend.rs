//! What the protocols ask for: data from the reactor's engine, and all else from management.

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use tierline_datapath::Engine;
use tierline_format::Failure;
use tierline_reactor::Payload;
use tierline_reactor::mailbox::Mailbox;
use tierline_target::{Alert, Backend, Directory, Fault, Unit, UnitState, Usage};

use crate::{Management, Reactor};

pub struct Storage {
    pub engine: Rc<Engine>,
    pub(super) reactor: Arc<Reactor>,
}

/// `damage` is what a failed device or checksum means to the request.
pub fn fault_of(failure: Failure, damage: Fault) -> Fault {
    match failure {
        Failure::NoSpace => Fault::NoSpace,
        Failure::Range => Fault::Range,
        Failure::Device(_) | Failure::Checksum | Failure::Interrupted => damage,
        Failure::Miscompare(offset) => Fault::Miscompare(offset),
        Failure::ReadOnly => Fault::ReadOnly,
        Failure::Disconnected => Fault::Disconnected,
        Failure::Gone => Fault::Gone,
    }
}

fn in_reading(failure: Failure) -> Fault {
    fault_of(failure, Fault::Unreadable)
}

fn in_writing(failure: Failure) -> Fault {
    fault_of(failure, Fault::Unwritable)
}

impl Storage {
    async fn on_management<T: Send + 'static, F>(
        &self,
        job: impl FnOnce(Arc<dyn Management>) -> F,
    ) -> Result<T, Fault>
    where
        F: Future<Output = Result<T, Fault>> + Send + 'static,
    {
        let (job, answer) = (
            job(self.reactor.manager.upgrade().ok_or(Fault::Gone)?),
            Mailbox::new(&self.reactor.doorbell, 1),
        );
        let reply = answer.clone();
        // The mailbox is new, and has room for its one answer.
        self.reactor.management.spawn(async move { _ = reply.send(job.await) });
        answer.receive().await
    }
}

impl Backend for Storage {
    async fn read(&self, unit: &Unit, into: &mut Payload) -> Result<(), Fault> {
        self.engine.read(unit.key.into(), into).await.map_err(in_reading)
    }

    async fn write(&self, unit: &Unit, data: &mut Payload, force: bool) -> Result<(), Fault> {
        self.engine.write(unit.key.into(), data, force).await.map_err(in_writing)
    }

    async fn compare_and_write(
        &self,
        unit: &Unit,
        expected: &[u8],
        offset: u64,
        data: &[u8],
        force: bool,
    ) -> Result<(), Fault> {
        self.engine
            .compare_and_write(unit.key.into(), expected, offset, data, force)
            .await
            .map_err(in_writing)
    }

    async fn set_bits(&self, unit: &Unit, data: &mut Payload, force: bool) -> Result<(), Fault> {
        self.engine.set_bits(unit.key.into(), data, force).await.map_err(in_writing)
    }

    async fn discard(&self, unit: &Unit, bytes: Range<u64>) -> Result<(), Fault> {
        self.engine.discard(unit.key.into(), bytes.start, bytes.end - bytes.start).await.map_err(in_writing)
    }

    async fn share(&self, from: &Unit, offset: u64, to: &Unit, bytes: Range<u64>) -> Result<bool, Fault> {
        let (from, to) = ((from.key.into(), offset), (to.key.into(), bytes.start));
        self.engine.share_blocks(from, to, bytes.end - bytes.start).await.map_err(in_writing)
    }

    async fn flush(&self, unit: &Unit) -> Result<(), Fault> {
        self.engine.flush(unit.key.into()).await.map_err(in_writing)
    }

    async fn extent(&self, unit: &Unit, offset: u64) -> Result<(bool, u64), Fault> {
        let extent = self.engine.extent(unit.key.into(), offset).await.map_err(in_reading)?;
        Ok((extent.is_written, extent.end))
    }

    async fn ask<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Directory) -> T + Send + 'static,
    ) -> Result<T, Fault> {
        self.on_management(async move |manager| Ok(work(&mut manager.directory()))).await
    }

    async fn change<T: Send + 'static>(
        &self,
        unit: &Arc<Unit>,
        change: impl FnOnce(&mut UnitState, &mut Vec<Alert>) -> T + Clone + Send + 'static,
    ) -> Result<T, Fault> {
        let (unit, (results, received)) = (unit.clone(), std::sync::mpsc::channel());
        let change = move |state: &mut UnitState, alerts: &mut Vec<Alert>| {
            _ = results.send(change.clone()(state, alerts))
        };
        self.on_management(async move |manager| manager.change_unit(unit, Box::new(change)).await).await?;
        // The last attempt is the one that took effect.
        received.try_iter().last().ok_or(Fault::Gone)
    }

    async fn settle(&self, units: Vec<Arc<Unit>>) -> Result<(), Fault> {
        self.on_management(async move |manager| manager.settle(units).await).await
    }

    async fn usage(&self, units: Vec<Arc<Unit>>) -> Result<Usage, Fault> {
        self.on_management(async move |manager| manager.usage(units).await).await
    }

    async fn written_bytes(&self, unit: &Arc<Unit>) -> Result<u64, Fault> {
        let unit = unit.clone();
        self.on_management(async move |manager| manager.written_bytes(unit).await).await
    }
}
