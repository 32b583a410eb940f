//! Changes that have passed their checks, and have yet to be made.
//!
//! Each change to a pool has a `plan_` function, which makes every check and writes nothing. The change itself is
//! [`Plan::apply`], and its dry run is [`Plan::inspect`]. So a refusal changes nothing, and the two cannot disagree.
//! A plan borrows its pool, which keeps anything else from changing that in between.

use std::sync::Arc;

use futures::FutureExt;
use futures::future::BoxFuture;
use tierline_datapath::Node;
use tierline_format::{Catalog, Error};
use tierline_reactor::device::Device;

use crate::devices::erasure::Erasure;

/// A change that gives a `T`, and that leaves its subject as `O` describes.
#[must_use = "a plan changes nothing until it is applied"]
pub struct Plan<'a, T = (), O = Catalog> {
    draft: Draft<O>,
    work: BoxFuture<'a, Result<T, Error>>,
}

/// A device that a change formats.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Erased {
    pub name: String,
    pub size_bytes: u64,
    /// What is on it now, if that is recognised.
    pub holds: Option<String>,
}

impl<T, O> Plan<'_, T, O> {
    /// As it will be once the change is done, with the change of cache or the replacement that it begins.
    pub fn outcome(&self) -> &O {
        &self.draft.outcome
    }

    /// Reads the devices that the change would take, and refuses them where it would. Only the first call does.
    ///
    /// Planning leaves this out, as it can take ten seconds to rule out another node, and [`Self::apply`] begins with it.
    pub async fn inspect(&mut self) -> Result<Vec<Erased>, Error> {
        match self.draft.inspection.take() {
            Some(inspection) => inspection.await,
            None => Ok(Vec::new()),
        }
    }

    pub async fn apply(self) -> Result<T, Error> {
        self.work.await
    }
}

/// A plan without its work, which lets it be made while the pool is only looked at.
pub(crate) struct Draft<O = Catalog> {
    outcome: O,
    inspection: Option<BoxFuture<'static, Result<Vec<Erased>, Error>>>,
}

impl<O> Draft<O> {
    pub fn new(outcome: O) -> Self {
        Self { outcome, inspection: None }
    }

    /// For a change whose job goes on from the catalog that it stores.
    pub fn ending_as(self, outcome: O) -> Self {
        Self { outcome, ..self }
    }

    pub fn erasing(self, node: &Node, erasure: Erasure) -> Self {
        let (node, own) = (node.clone(), node.identity);
        let vet = async move |_| {
            let erased = |(device, holds): (&Arc<dyn Device>, _)| Erased {
                name: device.name().into(),
                size_bytes: device.size(),
                holds,
            };
            let contents = erasure.vet(&own).await?;
            Ok(erasure.devices.iter().zip(contents).map(erased).collect())
        };
        self.inspecting(async move { node.on(0, vet).await? })
    }

    pub fn inspecting(
        self,
        inspection: impl Future<Output = Result<Vec<Erased>, Error>> + Send + 'static,
    ) -> Self {
        Self { inspection: Some(inspection.boxed()), ..self }
    }

    /// `work` must not begin before it is polled, which holds for any `async` block.
    pub fn then<'a, T>(self, work: impl Future<Output = Result<T, Error>> + Send + 'a) -> Plan<'a, T, O> {
        Plan { draft: self, work: work.boxed() }
    }
}
