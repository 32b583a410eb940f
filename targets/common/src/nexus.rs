//! A session's way to one unit.
//!
//! Each request checks the session's rights and reaches the backend without yielding in between. So once
//! management has taken a right away and settled the unit, nothing that relied on it is left to land.

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use tierline_reactor::Payload;

use crate::{Backend, Fault, Session, Unit};

/// What a command needs of reservations and write protection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Nothing.
    Inquire,
    /// Only that no other session has reserved with RESERVE(6).
    Test,
    Read,
    /// A writer's reservation rights, though it changes no data.
    Control,
    Write,
}

#[derive(Debug)]
pub struct Nexus {
    pub session: Arc<Session>,
    pub unit: Arc<Unit>,
}

/// A connection's own handles, so that its I/O changes no reference count that other cores share.
pub struct Nexuses {
    pub session: Arc<Session>,
    known: Vec<Option<Rc<Nexus>>>,
}

impl Nexuses {
    pub fn new(session: Arc<Session>) -> Self {
        Self { session, known: Vec::new() }
    }

    pub fn get(&mut self, number: usize) -> Option<Rc<Nexus>> {
        if let Some(Some(nexus)) = self.known.get(number)
            && !nexus.unit.is_removed()
        {
            return Some(nexus.clone());
        }
        let nexus = Rc::new(Nexus { unit: self.session.export.unit(number)?, session: self.session.clone() });
        self.known.resize(self.known.len().max(number + 1), None);
        Some(self.known[number].insert(nexus).clone())
    }
}

impl Nexus {
    pub fn all_of(session: &Arc<Session>) -> impl Iterator<Item = Self> {
        session.export.units().into_iter().map(|unit| Self { session: session.clone(), unit })
    }

    pub fn is_read_only(&self) -> bool {
        self.session.export.read_only || self.unit.is_copy() || self.unit.state().write_protected
    }

    pub fn permit(&self, access: Access) -> Result<(), Fault> {
        let (state, port) = (self.unit.state(), &self.session.port);
        let is_fenced = match access {
            Access::Inquire | Access::Test => false,
            Access::Read => !state.reservations.may_read(port),
            Access::Control | Access::Write => !state.reservations.may_write(port),
        };
        let is_another = |reserver| !Arc::ptr_eq(&reserver, &self.session);
        if self.session.has_ended() {
            Err(Fault::Gone)
        } else if !matches!(access, Access::Inquire | Access::Test) && self.unit.is_standby() {
            Err(Fault::Disconnected)
        } else if self.unit.is_removed() && !self.unit.is_standby() {
            Err(Fault::Removed)
        } else if is_fenced || access != Access::Inquire && state.reserver().is_some_and(is_another) {
            Err(Fault::Reserved)
        } else if access == Access::Write && self.is_read_only() {
            Err(Fault::ReadOnly)
        } else {
            Ok(())
        }
    }

    pub async fn read(&self, backend: &impl Backend, into: &mut Payload) -> Result<(), Fault> {
        self.permit(Access::Read)?;
        backend.read(&self.unit, into).await
    }

    /// Reads what is at the place of `expected`, and compares the two.
    pub async fn compare(&self, backend: &impl Backend, expected: &Payload) -> Result<(), Fault> {
        let mut found = Payload::recycled(expected.offset(), expected.bytes().len());
        self.read(backend, &mut found).await?;
        let difference =
            found.bytes().iter().zip(expected.bytes()).position(|(found, expected)| found != expected);
        difference.map_or(Ok(()), |offset| Err(Fault::Miscompare(offset as u32)))
    }

    pub async fn write(&self, backend: &impl Backend, data: &mut Payload, force: bool) -> Result<(), Fault> {
        self.permit(Access::Write)?;
        backend.write(&self.unit, data, force).await
    }

    pub async fn compare_and_write(
        &self,
        backend: &impl Backend,
        expected: &[u8],
        offset: u64,
        data: &[u8],
        force: bool,
    ) -> Result<(), Fault> {
        self.permit(Access::Write)?;
        backend.compare_and_write(&self.unit, expected, offset, data, force).await
    }

    pub async fn set_bits(
        &self,
        backend: &impl Backend,
        data: &mut Payload,
        force: bool,
    ) -> Result<(), Fault> {
        self.permit(Access::Write)?;
        backend.set_bits(&self.unit, data, force).await
    }

    pub async fn discard(&self, backend: &impl Backend, bytes: Range<u64>) -> Result<(), Fault> {
        self.permit(Access::Write)?;
        if bytes.is_empty() { Ok(()) } else { backend.discard(&self.unit, bytes).await }
    }

    pub async fn flush(&self, backend: &impl Backend) -> Result<(), Fault> {
        self.permit(Access::Control)?;
        backend.flush(&self.unit).await
    }
}
