//! Verifying a closed pool's metadata, without changing it.

use std::rc::Rc;
use std::sync::Arc;

use tierline_datapath::Node;
use tierline_datapath::cache::MemoryCache;
use tierline_datapath::ownership::Survey;
use tierline_datapath::ownership::lease::Lease;
use tierline_datapath::reports::check_report::CheckReport;
use tierline_datapath::volume::lane::{Lane, Opening};
use tierline_datapath::volume::map::Census;
use tierline_datapath::volume::upgrade;
use tierline_format::keys::PoolKey;
use tierline_format::{BLOCK_BYTES, Catalog, Error, Identity};
use tierline_reactor::device::Device;

use crate::devices::ownership::glance;
use crate::devices::superblocks::Superblocks;

/// How many pages of its tables one shard at a time keeps in memory.
const PAGES_WANTED: usize = 65_536;

/// Recovers the pool in memory, and looks for space that is leaked, owned twice or unreachable.
pub async fn check_pool(
    node: &Node,
    devices: Vec<Arc<dyn Device>>,
    key: Option<PoolKey>,
) -> Result<CheckReport, Error> {
    let own = node.identity;
    node.on(0, async move |_| check(devices, &own, key.as_ref()).await).await?
}

async fn check(
    devices: Vec<Arc<dyn Device>>,
    own: &Identity,
    key: Option<&PoolKey>,
) -> Result<CheckReport, Error> {
    let members = glance(&devices, own, true, key).await?.1.devices();
    let survey = Survey::take(&members).await?;
    survey.await_vacancy(own).await?;
    let (mut catalog, superblocks) = Superblocks::load(devices, Lease::none(), true, key).await?;
    let mut check_report = audit(&catalog, &superblocks).await;
    // As recovery would, this has given up a read cache whose table is damaged.
    superblocks.mark_failed(&mut catalog);
    if catalog.has_lost_its_cache() && check_report.problem_count > 0 {
        check_report = audit(&catalog, &superblocks).await;
    }
    // What was read means nothing if a node has opened the pool meanwhile.
    survey.check_silent().await.map(|()| check_report)
}

async fn audit(catalog: &Catalog, superblocks: &Superblocks) -> CheckReport {
    let mut check_report = CheckReport {
        pool: catalog.name.clone(),
        missing: catalog.members().filter(|member| member.failed).map(|member| member.name.clone()).collect(),
        ..CheckReport::default()
    };
    let catalog = catalog.without_lost_cache();
    let opening = Opening::for_reading(catalog.clone(), superblocks.pool_members(&catalog));
    let mut census = Census::default();
    for shard in 0..catalog.geometry.shards {
        let context = opening.context(shard, Default::default());
        let audited = async {
            if catalog.store.is_none() {
                return upgrade::audit(&context, &catalog, &mut check_report).await;
            }
            let lane =
                Lane::load(&opening, context, Vec::new(), Rc::new(MemoryCache::new(0)), PAGES_WANTED).await?;
            lane.audit(&catalog, &mut check_report, &mut census).await;
            Ok(())
        };
        if let Err(error) = audited.await {
            check_report.add(|| format!("shard {shard} cannot be opened: {error}"));
        }
    }
    // Otherwise some maps may not have been read.
    if check_report.problem_count == 0 {
        let [missing, unneeded] = [census.needed.without(&census.held), census.held.without(&census.needed)]
            .map(|chunks| chunks.map(|(_, blocks)| blocks.count()).sum::<u64>());
        check_report.freeing_bytes += unneeded * BLOCK_BYTES as u64;
        if missing > 0 {
            check_report.add(|| format!("{missing} shared blocks have owners, and no data"));
        }
    }
    check_report
}
