//! Asking the lanes about many chunks at once.

use std::sync::Arc;

use tierline_datapath::volume::lane::{Attached, Chunk, Lane};
use tierline_format::chunk::VolumeChunk;
use tierline_format::table::Checksum;
use tierline_format::{Error, Failure};

use crate::Pool;

/// Returns an outcome for each item, which is `None` if it failed for lack of space or for a block that is beyond repair.
/// That only costs savings.
pub async fn work_on<I: Send + Sync + 'static, T: Send + 'static>(
    pool: &Pool,
    items: Vec<(Chunk, I)>,
    work: impl AsyncFn(&Lane, &Attached, VolumeChunk, &I) -> Result<T, Failure> + Clone + Send + 'static,
) -> Result<Vec<Option<T>>, Error> {
    let mut outcomes = Vec::from_iter(items.iter().map(|_| None));
    if !items.is_empty() {
        let items = Arc::new(items);
        for (index, outcome) in
            pool.on_lanes(async move |lane| lane.work_on(&items, work).await).await?.into_iter().flatten()
        {
            match outcome {
                Err(Failure::NoSpace | Failure::Checksum | Failure::Range) => {}
                outcome => outcomes[index] = Some(outcome?),
            }
        }
    }
    Ok(outcomes)
}

/// For each chunk, the checksum of each of its blocks, or nothing.
pub async fn fingerprints(pool: &Pool, chunks: &[Chunk]) -> Result<Vec<Vec<Checksum>>, Error> {
    let items = chunks.iter().map(|chunk| (*chunk, ())).collect();
    let sums = work_on(pool, items, async |lane, volume, at, ()| lane.fingerprints(volume, at).await).await?;
    Ok(sums.into_iter().map(Option::unwrap_or_default).collect())
}
