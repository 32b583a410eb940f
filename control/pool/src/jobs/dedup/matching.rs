//! Guessing, from their checksums alone, which blocks of some chunks are the same as others.

use std::collections::{BTreeMap, BTreeSet};

use tierline_datapath::volume::lane::Chunk;
use tierline_format::address::{BLOCK_BYTES, CHUNK_BLOCKS};
use tierline_format::table::Checksum;
use tierline_format::{Error, VolumeId};

use super::index::{Index, Location};
use super::lanes::fingerprints;
use crate::Pool;

/// A batch ends once it has this many matches, or this many that cost a seek.
const MATCHES_MAX: usize = 16 * CHUNK_BLOCKS;
const RUNS_MAX: usize = 128;
/// How many copies a chunk is compared with, beyond what the index has.
const SHIFTS_MAX: usize = 4;

#[derive(Clone, Copy)]
pub struct Match {
    pub own: Location,
    pub sum: Checksum,
    pub source: Location,
}

/// Returns the matches, in order, and how many of the chunks it has got through. Their other blocks are in the index then.
pub async fn find(pool: &Pool, index: &mut Index, chunks: &[Chunk]) -> Result<(Vec<Match>, usize), Error> {
    let (catalog, zeros) = (&pool.catalog, Checksum::of(&[0; BLOCK_BYTES]));
    let mut allowed = BTreeSet::from_iter(catalog.dedup.iter().flat_map(|it| it.volumes.iter().copied()));
    allowed.extend(catalog.shared_volume());
    let (mut matches, mut unmatched, mut done, mut runs) = (Vec::<Match>::new(), Vec::new(), 0, 0);
    for (chunk, sums) in chunks.iter().zip(fingerprints(pool, chunks).await?) {
        let is_shared = Some(chunk.volume) == catalog.shared_volume();
        let before = matches.len();
        for (block, sum) in sums.into_iter().enumerate().filter(|(_, sum)| sum.is_stored() && *sum != zeros) {
            let own = Location::of(*chunk, block);
            match index
                .get(sum)
                .filter(|source| *source != own && allowed.contains(&{ source.volume }) && !is_shared)
            {
                Some(source) => matches.push(Match { own, sum, source }),
                None => {
                    index.insert(sum, own);
                    unmatched.extend((index.is_sampling() && !is_shared).then_some((own, sum)));
                }
            }
        }
        (done, runs) =
            (done + 1, runs + matches[before..].chunk_by(|a, b| a.source.precedes(b.source)).count());
        let may_match = if matches.is_empty() { 0 } else { matches.len() + unmatched.len() };
        if may_match >= MATCHES_MAX || runs >= RUNS_MAX {
            break;
        }
    }
    let neighbours = follow(pool, &matches, unmatched).await?;
    matches.extend(neighbours);
    matches.sort_unstable_by_key(|it| it.own);
    Ok((matches, done))
}

/// Compares the blocks that the index does not know with those that lie as far from the sources of their chunk's matches.
async fn follow(
    pool: &Pool,
    anchors: &[Match],
    blocks: Vec<(Location, Checksum)>,
) -> Result<Vec<Match>, Error> {
    let mut shifts = BTreeMap::<Chunk, Vec<(VolumeId, i64)>>::new();
    for Match { own, source, .. } in anchors.iter().filter(|_| !blocks.is_empty()) {
        let (known, shift) =
            (shifts.entry(own.chunk()).or_default(), (source.volume, source.block as i64 - own.block as i64));
        if known.len() < SHIFTS_MAX && !known.contains(&shift) {
            known.push(shift);
        }
    }
    let guesses = |own: Location| {
        let shifts = shifts.get(&own.chunk()).into_iter().flatten();
        shifts.filter_map(move |(volume, shift)| {
            Some(Location { volume: *volume, block: own.block.checked_add_signed(*shift)? })
        })
    };
    let chunks = BTreeSet::from_iter(blocks.iter().flat_map(|(own, _)| guesses(*own)).map(Location::chunk));
    let chunks = Vec::from_iter(chunks);
    let sums = fingerprints(pool, &chunks).await?;
    let sum_at = |it: Location| sums[chunks.binary_search(&it.chunk()).ok()?].get(it.within_chunk()).copied();
    let matched = |(own, sum)| {
        guesses(own).find(|it| sum_at(*it) == Some(sum)).map(|source| Match { own, sum, source })
    };
    Ok(blocks.iter().copied().filter_map(matched).collect())
}
