//! One command, from its CDB to its status.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use tierline_reactor::Payload;
use tierline_target::{
    Access, Alert, Attention, Audience, Backend, Fault, Nexus, Nexuses, Session, UnitState,
};

use crate::cdb::{Cdb, Operation};
use crate::copy::{self, Copies};
use crate::{Failure, Sense, block, inquiry, mode, report, reservation};

/// Above any list that a command of ours can use.
const PARAMETER_BYTES_MAX: u64 = 64 << 10;

/// The unit that a LUN names, in peripheral or flat addressing (SAM-5 4.7).
pub fn unit_number(lun: u64) -> Option<usize> {
    let level = (lun >> 48) as usize;
    (lun << 16 == 0 && matches!(level >> 8, 0x00 | 0x40)).then_some(level & 0xff)
}

/// An initiator port that has logged in.
pub struct Port {
    pub session: Arc<Session>,
    nexuses: RefCell<Nexuses>,
    copies: Copies,
}

impl Port {
    pub fn new(session: Arc<Session>) -> Rc<Self> {
        session.export.units().iter().for_each(|unit| session.raise(unit.number, Attention::Arrived));
        Rc::new(Self { nexuses: Nexuses::new(session.clone()).into(), session, copies: Copies::default() })
    }

    /// Aborts other hosts' commands for a unit.
    pub async fn clear_tasks(&self, backend: &impl Backend, number: usize) -> Result<(), Fault> {
        let (unit, port) =
            (self.session.export.unit(number).ok_or(Fault::Removed)?, self.session.port.clone());
        backend
            .change(&unit, |_, alerts| alerts.push(Alert(Audience::AllBut(port), Attention::TasksCleared)))
            .await
    }

    /// Resets a unit, or all (SAM-5 6.3.3). Persistent reservations stay.
    pub async fn reset(&self, backend: &impl Backend, number: Option<usize>) -> Result<(), Fault> {
        for unit in
            self.session.export.units().iter().filter(|unit| number.is_none_or(|own| own == unit.number))
        {
            let reset = |state: &mut UnitState, alerts: &mut Vec<Alert>| {
                (state.reserved_by, state.write_protected, state.descriptor_sense) = Default::default();
                alerts.push(Alert(Audience::All, Attention::Reset));
            };
            backend.change(unit, reset).await?;
        }
        Ok(())
    }
}

/// The data of a command, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Transfer {
    #[default]
    None,
    /// At most this much goes to the host.
    In(usize),
    Out(usize),
}

pub struct Task {
    port: Rc<Port>,
    nexus: Option<Rc<Nexus>>,
    cdb: Result<Cdb, Sense>,
    /// The session's count when the command came.
    aborts: u16,
    /// How much data the host has for the command.
    offered: usize,
    pub transfer: Transfer,
    /// Where in the unit the data belongs.
    pub offset: u64,
    /// The host's data, which may be less than [`Self::transfer`]. After execution, the data for the host.
    pub payload: Payload,
    pub result: Result<(), Failure>,
}

impl Task {
    pub fn new(port: &Rc<Port>, lun: u64, cdb: [u8; 16], offered: usize) -> Self {
        let nexus = unit_number(lun).and_then(|number| port.nexuses.borrow_mut().get(number));
        let cdb = Cdb::decode(cdb);
        let planned = cdb.and_then(|cdb| plan(&cdb, nexus.as_deref()));
        let (transfer, offset) = planned.unwrap_or_default();
        let aborts = nexus.as_ref().map_or(0, |nexus| port.session.aborts(nexus.unit.number));
        let result = planned.map(drop).map_err(Failure::Check);
        Self {
            port: port.clone(),
            nexus,
            cdb,
            aborts,
            offered,
            transfer,
            offset,
            payload: Payload::default(),
            result,
        }
    }

    /// The sense data of a failure, in the format that the unit is set to.
    pub fn sense_data(&self) -> Vec<u8> {
        let Err(Failure::Check(sense)) = self.result else { return Vec::new() };
        sense.encode(self.nexus.as_ref().is_some_and(|nexus| nexus.unit.state().descriptor_sense))
    }

    /// A [`Self::result`] that is a failure already stays one.
    pub async fn execute(&mut self, backend: &impl Backend) {
        let mut payload = std::mem::take(&mut self.payload);
        let is_for_standby = |task: &Self| {
            task.nexus.as_ref().is_some_and(|it| it.unit.is_standby() && !it.session.has_ended())
                && task.cdb.is_ok_and(|cdb| !cdb.runs_on_standby())
        };
        self.result = self.run(backend, &mut payload).await;
        // Whatever went wrong as the node gave the unit up, the host is to try its other path.
        let is_attention =
            matches!(self.result, Err(Failure::Check(Sense { key: 0x6, .. }) | Failure::Aborted));
        if self.result.is_err() && !is_attention && is_for_standby(self) {
            self.result = Err(Sense::PORT_IN_STANDBY.into());
        }
        if self.result.is_ok() && matches!(self.transfer, Transfer::In(_)) {
            self.payload = payload;
        }
    }

    async fn run(&self, backend: &impl Backend, payload: &mut Payload) -> Result<(), Failure> {
        let data = match (self.cdb, self.nexus.as_deref()) {
            (Ok(cdb @ Cdb { operation: Operation::Inquiry, .. }), nexus) => {
                inquiry::answer(&cdb, &self.port.session.export, nexus)?
            }
            (Ok(cdb @ Cdb { operation: Operation::ReportLuns, .. }), _) => {
                report::luns(&cdb, &self.port.session)?
            }
            (Ok(cdb @ Cdb { operation: Operation::RequestSense, .. }), nexus) => {
                let sense = nexus.map_or(Some(Sense::UNIT_NOT_SUPPORTED), take_attention);
                sense.unwrap_or(Sense::NONE).encode(cdb.flags & 1 != 0)
            }
            (_, None) => return Err(Sense::UNIT_NOT_SUPPORTED.into()),
            (cdb, Some(nexus)) => {
                if nexus.session.aborts(nexus.unit.number) != self.aborts {
                    return Err(Failure::Aborted);
                }
                take_attention(nexus).map_or(Ok(()), Err)?;
                let (cdb, is_standby) = (cdb?, nexus.unit.is_standby());
                if is_standby && !cdb.runs_on_standby() {
                    return Err(Sense::PORT_IN_STANDBY.into());
                }
                if cdb.operation == Operation::Read && self.result.is_ok() {
                    *payload = Payload::recycled(
                        self.offset,
                        (cdb.count * u64::from(nexus.unit.sector_bytes)) as usize,
                    );
                    return Ok(nexus.read(backend, payload).await?);
                }
                nexus.permit(if is_standby && cdb.runs_on_standby() {
                    Access::Inquire
                } else {
                    cdb.access()
                })?;
                self.result?;
                self.dispatch(backend, nexus, &cdb, payload).await?
            }
        };
        if let Transfer::In(limit) = self.transfer {
            *payload = Payload::copy_of(0, &data[..data.len().min(limit)]);
        }
        Ok(())
    }

    /// Returns any parameter data for the host.
    async fn dispatch(
        &self,
        backend: &impl Backend,
        nexus: &Nexus,
        cdb: &Cdb,
        payload: &mut Payload,
    ) -> Result<Vec<u8>, Failure> {
        let (list, copies) = (payload.bytes(), &self.port.copies);
        let done = match cdb.operation {
            Operation::ReportOperations => return Ok(report::operations(cdb)?),
            Operation::ReportPortGroups => return Ok(report::port_groups(cdb, &nexus.session.export)),
            Operation::ReadCapacity => return Ok(report::capacity(cdb, &nexus.unit)),
            Operation::ReadDefects => return Ok(report::defects(cdb)),
            Operation::ModeSense => return Ok(mode::sense(cdb, nexus)?),
            Operation::ReservationIn => return Ok(reservation::report(cdb, nexus)),
            Operation::CopyStatus => return Ok(copies.status(cdb)?),
            Operation::CopyParameters => return Ok(copy::parameters(&nexus.unit)),
            Operation::LbaStatus => return block::status(backend, nexus, cdb).await,
            Operation::ModeSelect => mode::select(backend, nexus, cdb, list).await,
            Operation::Reserve | Operation::Release => {
                reservation::reserve_or_release(backend, nexus, cdb).await
            }
            Operation::ReservationOut => reservation::change(backend, nexus, cdb, list).await,
            Operation::ExtendedCopy => Box::pin(copies.execute(backend, nexus, list)).await,
            Operation::Unmap => block::unmap(backend, nexus, list).await,
            // These have no meaning unless the host sends exactly their data.
            Operation::WriteSame | Operation::CompareAndWrite
                if self.transfer != Transfer::Out(self.offered) =>
            {
                Err(cdb.invalid_count().into())
            }
            _ => block::execute(backend, nexus, cdb, payload).await,
        };
        done.map(|()| Vec::new())
    }
}

fn take_attention(Nexus { session, unit }: &Nexus) -> Option<Sense> {
    let attention = session.take(unit.number, &Attention::ALL).map(Sense::from);
    let attention =
        attention.or_else(|| session.take_role_change(unit.number).then_some(Sense::ACCESS_STATE_CHANGED));
    attention.or_else(|| session.take_inventory_change().then_some(Sense::UNITS_CHANGED))
}

/// The data that a command moves, and where in the unit that belongs.
fn plan(cdb: &Cdb, nexus: Option<&Nexus>) -> Result<(Transfer, u64), Sense> {
    use Operation::*;
    let transfer = match cdb.operation {
        TestUnitReady | Reserve | Release | StartStop | PreventRemoval => Transfer::None,
        ReadCapacity if cdb.len == 10 => Transfer::In(8),
        RequestSense | Inquiry | ReportLuns | ReportOperations | ModeSense | ReservationIn | CopyStatus
        | CopyParameters | ReadCapacity | ReadDefects | LbaStatus | ReportPortGroups => {
            Transfer::In(cdb.count.min(2 * PARAMETER_BYTES_MAX) as usize)
        }
        ModeSelect | ReservationOut | ExtendedCopy | Unmap if cdb.count > PARAMETER_BYTES_MAX => {
            return Err(Sense::PARAMETER_LIST_LENGTH_ERROR);
        }
        ModeSelect | ReservationOut | ExtendedCopy | Unmap => Transfer::Out(cdb.count as usize),
        Read | Prefetch | Verify | Write | WriteAndVerify | OrWrite | CompareAndWrite | WriteSame
        | Synchronize => {
            return block::plan(cdb, &nexus.ok_or(Sense::UNIT_NOT_SUPPORTED)?.unit);
        }
    };
    Ok((transfer, 0))
}
