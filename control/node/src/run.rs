//! Real runs and dry runs.
//!
//! Both take the same way through a request's handler, which makes all its checks and then asks its [`Run`] before the
//! first change. A dry run ends there, with a [`Halt`] that `?` carries to the client.

use tierline_api_types::plans::DryRunReport;
use tierline_format::Error;
use tierline_pool::plan::Plan;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Run {
    Real,
    Dry,
}

/// Why a change was not made.
#[derive(Debug, thiserror::Error)]
pub enum Halt {
    #[error(transparent)]
    Refused(#[from] Error),
    #[error("it was a dry run")]
    Rehearsed(DryRunReport),
}

impl Run {
    /// Lets a real run go on. Nothing may have changed before this, and no check may be left for after it.
    pub fn commit(self, report: impl Into<DryRunReport>) -> Result<(), Halt> {
        match self {
            Self::Real => Ok(()),
            Self::Dry => Err(Halt::Rehearsed(report.into())),
        }
    }

    /// The same for an idempotent request that has nothing left to do. `state` follows "as".
    pub fn find_done(self, state: String) -> Result<(), Halt> {
        crate::request::note_no_change();
        self.commit(format!("change nothing, as {state}"))
    }

    /// Applies a plan, or reports it with the devices that it would erase.
    pub async fn apply<T, O>(
        self,
        mut plan: Plan<'_, T, O>,
        report: impl Into<DryRunReport>,
    ) -> Result<T, Halt> {
        let erased = if self == Self::Dry { plan.inspect().await? } else { Vec::new() };
        self.commit(report.into().erasing(erased.into_iter().map(Into::into)))?;
        Ok(plan.apply().await?)
    }

    /// The same for a change of a pool's devices, whose report says what the pool is like afterwards.
    pub async fn rearrange<T>(self, plan: Plan<'_, T>, would: String) -> Result<T, Halt> {
        let report = DryRunReport::from(would).leaving(plan.outcome());
        self.apply(plan, report).await
    }
}
