//! What SPDK's NVMe-oF target asks of a volume's bdev.
//!
//! SPDK enforces the reservations of its own hosts. Those of iSCSI hosts, and of other nodes' hosts, are enforced here.

use std::rc::Rc;
use std::sync::Arc;

use tierline_datapath::Engine;
use tierline_nvme::Status;
use tierline_policies::reservation::Reservations;
use tierline_reactor::sync::Workers;
use tierline_spdk::{HostIo, HostOperation, Keeper};
use tierline_target::{Fault, Unit, UnitState};
use tokio::sync::mpsc;

use tierline_sockets::fault_of;

pub struct UnitKeeper {
    pub unit: Arc<Unit>,
    pub read_only: bool,
    pub changes: mpsc::Sender<(Arc<Unit>, Reservations)>,
}

impl UnitKeeper {
    /// Whether the reservations are any but SPDK's own.
    fn are_foreign(&self, state: &UnitState) -> bool {
        let is_of_iscsi =
            state.reservations.registrants.iter().any(|registrant| registrant.port.contains(",i,"));
        is_of_iscsi || self.unit.follows_origin || state.is_from_afar
    }
}

impl Keeper for UnitKeeper {
    fn refusal(&self, operation: &HostOperation) -> Option<u16> {
        let (state, stranger) = (self.unit.state(), "");
        let is_allowed =
            if *operation == HostOperation::Read { Reservations::may_read } else { Reservations::may_write };
        let is_change = !matches!(operation, HostOperation::Read | HostOperation::Flush);
        if state.reserver().is_some()
            || !is_allowed(&state.reservations, stranger) && self.are_foreign(&state)
        {
            Some(Status::from(Fault::Reserved).0)
        } else {
            (is_change && (self.read_only || state.write_protected)).then(|| Status::from(Fault::ReadOnly).0)
        }
    }

    fn load_reservations(&self) -> Reservations {
        let state = self.unit.state();
        if self.are_foreign(&state) { Reservations::default() } else { state.reservations.clone() }
    }

    fn store_reservations(&self, reservations: Reservations) -> bool {
        !self.are_foreign(&self.unit.state())
            && self.changes.try_send((self.unit.clone(), reservations)).is_ok()
    }
}

pub fn serve_host_io(engine: Rc<Engine>) {
    let perform = async move |io: &mut HostIo| {
        if let Some(status) = io.refusal() {
            return status;
        }
        let (volume, operation) = (io.volume.into(), io.operation());
        let damage = if operation == HostOperation::Read { Fault::Unreadable } else { Fault::Unwritable };
        let result = match operation {
            HostOperation::Read => engine.read(volume, &mut io.payload).await,
            HostOperation::Write { force } => engine.write(volume, &mut io.payload, force).await,
            HostOperation::CompareAndWrite { offset } => {
                let (expected, new) = io.payload.bytes().split_at(io.payload.bytes().len() / 2);
                // SPDK does not say whether the host forced it.
                engine.compare_and_write(volume, expected, offset, new, true).await
            }
            HostOperation::Flush => engine.flush(volume).await,
            HostOperation::Zero(bytes) => engine.discard(volume, bytes.start, bytes.end - bytes.start).await,
        };
        result.map_or_else(|failure| fault_of(failure, damage).into(), |()| Status::SUCCESS).0
    };
    let workers = Workers::new(perform, HostIo::complete);
    tierline_spdk::serve_host_io(move |io| workers.push(io));
}
