//! Verifying a closed pool's metadata, without changing it.

use std::rc::Rc;
use std::sync::Arc;

use tierline_reactor::device::Device;

use super::holding::glance;
use super::{Heads, Pool};
use crate::cache::MemoryCache;
use crate::findings::Findings;
use crate::format::Catalog;
use crate::lane::{Lane, Opening};
use crate::lease::Lease;
use crate::tenure::Survey;
use crate::{Error, Identity, Node};

impl Pool {
    /// Recovers the pool in memory, and looks for space that is leaked, owned twice or unreachable.
    pub async fn check(node: &Node, devices: Vec<Arc<dyn Device>>) -> Result<Findings, Error> {
        let own = node.identity;
        node.on(0, async move |_| check(devices, &own).await).await?
    }
}

async fn check(devices: Vec<Arc<dyn Device>>, own: &Identity) -> Result<Findings, Error> {
    let members = glance(&devices, own, true).await?.1.devices();
    let survey = Survey::take(&members).await?;
    survey.await_vacancy(own).await?;
    let (mut catalog, heads) = Heads::load(devices, Lease::none(), true).await?;
    let mut findings = audit(&catalog, &heads).await;
    // As recovery would, this has given up a read cache whose table is damaged.
    heads.mark_failed(&mut catalog);
    if catalog.has_lost_its_cache() && findings.problem_count > 0 {
        findings = audit(&catalog, &heads).await;
    }
    // What was read means nothing if a node has opened the pool meanwhile.
    survey.check_silent().await.map(|()| findings)
}

async fn audit(catalog: &Catalog, heads: &Heads) -> Findings {
    let mut findings = Findings {
        pool: catalog.name.clone(),
        missing: catalog.members().filter(|member| member.failed).map(|member| member.name.clone()).collect(),
        ..Findings::default()
    };
    let catalog = if catalog.has_lost_its_cache() { catalog.without_cache() } else { catalog.clone() };
    let opening = Opening::for_reading(catalog.clone(), heads.seating(&catalog));
    for shard in 0..catalog.geometry.shards {
        let context = opening.context(shard, Default::default());
        match Lane::load(&opening, context, Rc::new(MemoryCache::new(0)), 1).await {
            Ok(lane) => lane.audit(&catalog, &mut findings).await,
            Err(error) => findings.add(|| format!("shard {shard} cannot be opened: {error}")),
        }
    }
    findings
}
