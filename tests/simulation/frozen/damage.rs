//! Damages the metadata of a frozen image as some bytes say, and then uses it.
//!
//! Damage that a checksum shows may only give errors, never wrong data. Damage under a right checksum, as a bug would
//! leave it, may give either. Neither may panic or hang.

use std::collections::BTreeMap;
use std::sync::LazyLock;
use std::time::Duration;

use crc_fast::crc32_iscsi;
use serde_json::{Value, json};
use tierline_engine::{Error, Pool, VolumeOptions, shared_ssd};
use tierline_reactor::{Payload, time};

use super::image::{Disks, FORMAT_1, FORMAT_2, Image, POOLS, holds};
use crate::rig::{MIB, Machine, Running};

const SUPERBLOCK_PAGES: [u64; 2] = [16, 1024 + 16];

/// The copies of a page, each a disk and a place on it.
type Copies = Vec<(usize, u64)>;

/// By owner, and then by kind of page with the length of its sealed parts.
type Targets = BTreeMap<&'static str, BTreeMap<(&'static [u8], usize), BTreeMap<&'static [u8], Copies>>>;

static VICTIMS: LazyLock<[(&Image, Disks, Targets); 2]> =
    LazyLock::new(|| [&*FORMAT_1, &*FORMAT_2].map(|image| (image, Disks::of(image), targets_in(image))));

fn targets_in(image: &'static Image) -> Targets {
    let mut targets = Targets::new();
    for (disk, (name, (_, pages))) in image.disks.iter().enumerate() {
        let owner = POOLS.into_iter().find(|pool| name.starts_with(pool)).unwrap_or("node");
        for (number, page) in pages {
            let kind = match (&page[4..8], &page[13..16]) {
                (b"tljp", _) | (b"tier", b"out") => (&page[4..8], 4096),
                (b"tlja", _) => (&page[4..8], 28),
                (b"tier", b"dev") => (&page[4..16], 48),
                (b"tier", b"sup") => (&page[4..16], 76),
                (b"tier", b"shr") => (&page[4..16], 84),
                (b"tier", b"own") => (&page[4..16], 140),
                _ if page[10] == 0 && page[512 + 10] == 1 && page[8] == page[512 + 8] => (&page[8..9], 512),
                _ => continue,
            };
            let copies = targets.entry(owner).or_default().entry(kind).or_default().entry(page).or_default();
            copies.push((disk, *number));
        }
    }
    targets
}

/// Keeps whatever the checksum was mixed with.
fn reseal(part: &mut [u8], change: impl FnOnce(&mut [u8])) {
    let (crc, rest) = part.split_first_chunk_mut().unwrap();
    let salt = u32::from_le_bytes(*crc) ^ crc32_iscsi(rest);
    change(rest);
    *crc = (crc32_iscsi(rest) ^ salt).to_le_bytes();
}

/// Nothing tells the last commit of a journal, if no copy of it is whole, from one that a crash has torn.
fn is_of_last_commit(targets: &Targets, owner: &str, page: &[u8]) -> bool {
    let sequence = |page: &[u8]| u64::from_le_bytes(page[20..28].try_into().unwrap());
    let is_later = |other: &&[u8]| {
        other[4..20] == page[4..20] && sequence(other) - u64::from(other[28]) > sequence(page)
    };
    &page[4..8] == b"tljp" && !targets[owner][&(&b"tljp"[..], 4096)].keys().any(is_later)
}

/// Says whether the damage can pass for a crash.
fn damage_page(
    disks: &Disks,
    targets: &Targets,
    owner: &str,
    is_sealed: bool,
    [kind, page, low, high, value, spread, part]: [u8; 7],
) -> bool {
    let kinds = &targets[owner];
    let ((_, len), pages) = kinds.iter().nth(usize::from(kind) % kinds.len()).unwrap();
    let (bytes, copies) =
        pages.iter().nth((usize::from(page) * 8 + usize::from(part >> 5)) % pages.len()).unwrap();
    let (hits_all, is_last) = (spread >= 32, is_of_last_commit(targets, owner, bytes));
    let mut bytes: [u8; 4096] = (*bytes).try_into().unwrap();
    let part =
        &mut bytes[if *len == 512 && part & 8 != 0 { usize::from(part % 8) * 512 } else { 0 }..][..*len];
    let used = (part.iter().rposition(|byte| *byte != 0).unwrap_or(0) + 32).min(*len) - 4;
    let change = |rest: &mut [u8]| {
        let field = rest[usize::from(u16::from_le_bytes([low, high])) % used..].iter_mut();
        match spread % 4 {
            0 => field.take(1).for_each(|byte| *byte ^= 1 << (value % 8)),
            1 => field.take(1).for_each(|byte| *byte = value),
            2 => field.take(1).for_each(|byte| *byte = value % 16),
            _ => field.take(1 << (value % 4)).for_each(|byte| *byte = if value < 128 { 0 } else { 0xff }),
        }
    };
    if is_sealed {
        reseal(part, change)
    } else {
        change(&mut part[4..])
    }
    for (disk, number) in copies.iter().take(if hits_all { usize::MAX } else { 1 }) {
        disks.0[*disk].set_page(*number, &bytes);
    }
    hits_all && is_last
}

fn list_values(value: &Value, path: String, paths: &mut Vec<String>) {
    match value {
        Value::Object(members) => {
            members.iter().for_each(|(key, it)| list_values(it, format!("{path}/{key}"), paths))
        }
        Value::Array(items) => {
            items.iter().zip(0..).for_each(|(it, n)| list_values(it, format!("{path}/{n}"), paths))
        }
        _ => {}
    }
    if value.is_number()
        || value.is_boolean()
        || value.is_array()
        || path.ends_with("uuid")
        || path.ends_with("raid")
    {
        paths.push(path);
    }
}

fn damage_catalog(disks: &Disks, owner: &str, [low, high, how, small, ..]: [u8; 7]) {
    let members =
        disks.0.iter().filter(|disk| tierline_reactor::device::Device::name(*disk).starts_with(owner));
    for (disk, first) in members.flat_map(|disk| SUPERBLOCK_PAGES.map(|page| (disk, page))) {
        let mut header = disk.page(first);
        let len = (u32::from_le_bytes(header[36..40].try_into().unwrap()) as usize).min(1 << 16);
        let body: Vec<_> = (first + 1..).flat_map(|page| disk.page(page)).take(len).collect();
        let (Ok(mut catalog), mut paths) = (serde_json::from_slice::<Value>(&body), Vec::new()) else {
            continue;
        };
        list_values(&catalog, String::new(), &mut paths);
        let path = &paths[usize::from(u16::from_le_bytes([low, high])) % paths.len()];
        let alike: Vec<_> =
            paths.iter().filter(|other| other.rsplit('/').next() == path.rsplit('/').next()).collect();
        let other = catalog.pointer(alike[usize::from(small) % alike.len()]).unwrap().clone();
        match catalog.pointer_mut(path).unwrap() {
            Value::Bool(flag) => *flag = !*flag,
            Value::Array(items) if how % 3 == 0 || items.is_empty() => items.clear(),
            Value::Array(items) if how % 3 == 1 => _ = items.remove(usize::from(small) % items.len()),
            Value::Array(items) => items.push(items[usize::from(small) % items.len()].clone()),
            value @ Value::Number(_) if how % 8 > 0 => {
                let (old, small) = (value.as_u64().unwrap(), u64::from(small));
                let extremes = [0, u32::MAX.into(), u64::MAX, 1 << (small % 64)];
                *value = json!(
                    [&[small % 16, old.wrapping_add(1), old / 2][..], &extremes].concat()
                        [usize::from(how % 8 - 1)]
                );
            }
            value => *value = other,
        }
        println!("{owner}{path} is {:.200}", catalog.pointer(path).unwrap().to_string());
        let mut body = serde_json::to_vec(&catalog).unwrap();
        reseal(&mut header[..76], |rest| {
            rest[32..36].copy_from_slice(&(body.len() as u32).to_le_bytes());
            rest[68..].copy_from_slice(&crc32_iscsi(&body).to_le_bytes());
        });
        body.resize(body.len().next_multiple_of(4096), 0);
        (first..)
            .zip([header].iter().chain(body.as_chunks().0))
            .for_each(|(number, page)| disk.set_page(number, page));
    }
}

async fn use_pool(
    running: &Running,
    image: &Image,
    disks: &Disks,
    name: &str,
    may_be_wrong: bool,
) -> Result<(), Error> {
    let _ = Pool::check(&running.node, disks.of_pool(name)).await;
    let (mut pool, engine) = (disks.open(running, name).await?, &running.engines[0]);
    for (unit, chunks) in &image.contents[name] {
        let Ok(handle) = pool.id_of(unit).map(|id| pool.handle(id)) else { continue };
        for (chunk, sectors) in chunks {
            assert!(
                holds(engine, handle, *chunk, sectors).await != Ok(false) || may_be_wrong,
                "{unit} is wrong"
            );
        }
    }
    let _ = pool.create_volume(VolumeOptions::new("new", 64 * MIB)).await;
    let _ = pool.create_snapshots(&["db@new".into()], 0).await;
    for id in ["db", "new", "clone"].iter().flat_map(|name| pool.id_of(name)) {
        for (offset, len) in [(512, 8192), (MIB, MIB as usize), (9 * MIB, 4096)] {
            let _ = engine.write(pool.handle(id), &mut Payload::copy_of(offset, &vec![1; len]), true).await;
        }
        let _ = engine.discard(pool.handle(id), 0, MIB).await;
    }
    for name in ["db@new", "db@tuesday"] {
        let _ = pool.delete_snapshot(name).await;
    }
    if let Ok(clone) = pool.id_of("clone") {
        let _ = pool.delete_volume(clone).await;
    }
    let _ = pool.scrub(0).await;
    for _ in 0..8 {
        let _ = (pool.advance().await, pool.tend(0).await, pool.jobs(), pool.tiering_status(0));
        time::sleep(Duration::from_millis(300)).await;
    }
    let _ = (pool.stats().await, pool.losses().await);
    pool.close().await
}

/// Takes eight bytes for each damage. Says whether the pool could be used to the end.
pub fn exercise(input: &[u8]) -> bool {
    let first = input.first().copied().unwrap_or(0);
    let (image, disks, targets) = &VICTIMS[usize::from(input.last().is_some_and(|last| last & 16 != 0))];
    let disks = disks.duplicate();
    let (owner, is_sealed) =
        (["tank", "tank", "tank", "growing", "annex", "node"][usize::from(first >> 4) % 6], first & 12 != 0);
    let mut may_be_wrong = is_sealed;
    for [what, rest @ ..] in input.as_chunks::<8>().0.iter().take(8) {
        match what % 4 {
            0 if is_sealed => damage_catalog(&disks, owner, *rest),
            _ => may_be_wrong |= damage_page(&disks, targets, owner, is_sealed, *rest),
        }
    }
    Machine { reactors: 1 + usize::from(first & 2 == 0), ..Machine::default() }.run(1, async move |running| {
        let _ = shared_ssd::read_tag(&running.node, disks.named("shared").remove(0)).await;
        let (_node_cache, pool) =
            (disks.open_node_cache(&running).await, if owner == "node" { "annex" } else { owner });
        let used =
            time::timeout(Duration::from_secs(3600), use_pool(&running, image, &disks, pool, may_be_wrong))
                .await;
        used.expect("it hangs").is_ok()
    })
}
