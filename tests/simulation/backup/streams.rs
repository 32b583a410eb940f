//! Sending and receiving snapshots.

use std::time::Duration;

use fastrand::Rng;
use tierline_engine::{Error, Failure, Pool, VolumeChange, VolumeOptions};
use tierline_format::compression::Compression;
use tierline_format::stream::{Decoder, Encoder, Record};
use tierline_pool::backup::reading::{self, Change};
use tierline_pool::backup::receiving;
use tierline_reactor::{Payload, time};

use crate::dedup::{assert_sound, image, used};
use crate::rig::{Host, MIB, Machine, Rig, settle};

const TWO_REACTORS: Machine = Machine { reactors: 2, memory_cache: 0, leaves: 64, number: 0 };
const SMALL: u64 = 4 * MIB;

async fn send(pool: &Pool, name: &str, base: Option<&str>) -> Vec<u8> {
    let ((header, mut reader), mut encoder) = (reading::open(pool, name, base).unwrap(), Encoder::default());
    let mut bytes = encoder.encode(&Record::Header(header));
    while let Some(extent) = reader.next_extent().await.unwrap() {
        bytes.extend(encoder.encode(&Record::Extent(extent)));
    }
    [bytes, encoder.encode(&Record::End)].concat()
}

async fn receive(pool: &mut Pool, name: &str, bytes: &[u8], force: bool) -> Result<(), Error> {
    let mut decoder = Decoder::default();
    decoder.feed(bytes);
    let Some(Record::Header(header)) = decoder.decode()? else { return decoder.finish() };
    let mut writer = receiving::plan(pool, name, &header, force, 0).await?.apply().await?;
    while let Some(Record::Extent(extent)) = decoder.decode()? {
        writer.write(extent).await?;
    }
    decoder.finish()?;
    writer.flush().await?;
    receiving::finish(pool, writer, force).await.map(drop)
}

async fn contents(host: &Host, name: &str) -> Vec<u8> {
    let mut data = Payload::recycled(0, SMALL as usize);
    host.engine.read(host.pool.handle(host.pool.id_of(name).unwrap()), &mut data).await.unwrap();
    data.bytes().to_vec()
}

async fn scribble(host: &Host, rng: &mut Rng) {
    for _ in 0..rng.u8(1..12) {
        let offset = rng.u64(..SMALL / 512) * 512;
        let len = ((rng.u64(1..4096) >> rng.u8(..10)).max(1) * 512).min(SMALL - offset);
        let first = rng.u64(..40);
        let data = match rng.u8(..5) {
            0 => {
                host.engine.discard(host.volume, offset, len).await.unwrap();
                continue;
            }
            1 => vec![0; len as usize],
            _ => image(first..first + len.div_ceil(4096)),
        };
        host.engine
            .write(host.volume, &mut Payload::copy_of(offset, &data[..len as usize]), false)
            .await
            .unwrap();
    }
}

/// Rollbacks and deletions make bases that are no ancestors, or whose layers are being merged.
#[test]
fn copy_equals_its_snapshot_from_any_base_and_the_changes_cover_every_difference() {
    for seed in 0..12 {
        TWO_REACTORS.run(seed, async move |running| {
            let (rig, mut rng, mut sent) = (Rig::default(), Rng::with_seed(seed), Vec::<String>::new());
            let mut host = rig.create_with(&running, VolumeOptions::new("db", SMALL)).await;
            host.pool.compress("db", Compression::ALL[seed as usize % 3]).await.unwrap();
            host.pool.deduplicate("db", seed % 2 == 1).await.unwrap();
            for round in 0..10 {
                if let Some(old) = rng.choice(&sent).filter(|_| rng.u8(..3) == 0) {
                    host.pool.roll_back(old).await.unwrap();
                }
                scribble(&host, &mut rng).await;
                host.snapshot("passing").await;
                scribble(&host, &mut rng).await;
                if rng.bool() {
                    used(&mut host).await;
                }
                host.snapshot(&round.to_string()).await;
                host.pool.delete_snapshot("db@passing").await.unwrap();
                let (name, base) = (format!("db@{round}"), rng.choice(&sent).map(String::as_str));
                let (stream, expected) = (send(&host.pool, &name, base).await, contents(&host, &name).await);
                receive(&mut host.pool, "copy", &stream, false).await.unwrap();
                assert!(contents(&host, "copy").await == expected, "seed {seed}, {name} from {base:?}");
                assert!(contents(&host, &format!("copy@{round}")).await == expected);

                let mut patched = match base {
                    Some(base) => contents(&host, base).await,
                    None => vec![0; SMALL as usize],
                };
                let mut next = Some(0);
                while let Some(offset) = next {
                    let (_, reader) = reading::open(&host.pool, &name, base).unwrap();
                    let page = reader.changes(offset, 3).await.unwrap();
                    for Change { bytes, is_written } in page.0 {
                        let bytes = bytes.start as usize..bytes.end as usize;
                        patched[bytes.clone()].copy_from_slice(&expected[bytes.clone()]);
                        assert!(is_written || expected[bytes].iter().all(|byte| *byte == 0));
                    }
                    next = page.1;
                }
                assert!(patched == expected, "seed {seed}, {name} from {base:?}");
                sent.push(name);
            }
            used(&mut host).await;
            assert_sound(&rig, &running, host).await;
        });
    }
}

/// The snapshots `one` and `two` of `db`, and a copy of the first. Returns the increment.
async fn with_a_copy(host: &mut Host) -> Vec<u8> {
    host.prefill(3, 1).await;
    host.snapshot("one").await;
    host.write(100, 700, 2).await.unwrap();
    host.snapshot("two").await;
    let full = send(&host.pool, "db@one", None).await;
    receive(&mut host.pool, "copy", &full, false).await.unwrap();
    send(&host.pool, "db@two", Some("db@one")).await
}

#[test]
fn stream_that_is_damaged_cut_short_or_for_another_base_changes_nothing() {
    TWO_REACTORS.run(1, async |running| {
        let rig = Rig::default();
        let mut host = rig.create_with(&running, VolumeOptions::new("db", SMALL)).await;
        let stream = with_a_copy(&mut host).await;
        host.pool.change_volume("db", VolumeChange::size(2 * SMALL)).await.unwrap();
        host.snapshot("three").await;
        let (later, mut damaged) = (send(&host.pool, "db@three", Some("db@two")).await, stream.clone());
        damaged[2_000_000] ^= 4;
        let (before, snapshots) = (used(&mut host).await, host.pool.catalog().snapshots.clone());
        for (name, bytes, reason) in [
            ("copy", &damaged[..], "is damaged"),
            ("copy", &stream[..stream.len() - 1], "cut short"),
            ("copy", &later, "no copy of that snapshot"),
            ("none", &stream, "there is no volume"),
            ("db", &stream, "has that snapshot already"),
        ] {
            let error = receive(&mut host.pool, name, bytes, true).await.unwrap_err().to_string();
            assert!(error.contains(reason), "{error}");
            assert_eq!((used(&mut host).await, &host.pool.catalog().snapshots), (before, &snapshots));
            assert!(
                host.pool.catalog().volumes.len() == 2
                    && contents(&host, "copy").await == contents(&host, "db@one").await
            );
        }
        host.turn_to("copy").await;
        host.write(1000, 1, 9).await.unwrap();
        assert!(
            receive(&mut host.pool, "copy", &stream, false)
                .await
                .unwrap_err()
                .to_string()
                .contains("--force")
        );
        receive(&mut host.pool, "copy", &stream, true).await.unwrap();
        receive(&mut host.pool, "copy", &later, false).await.unwrap();
        assert_eq!(
            [host.read(1000).await, host.read(2047).await, host.read(100).await],
            [Ok(0), Ok(0), Ok(2)]
        );
        used(&mut host).await;
        assert_sound(&rig, &running, host).await;
    });
}

#[test]
fn power_cut_leaves_the_old_snapshot_or_the_new() {
    let mut outcomes = [0; 2];
    for seed in 0..40 {
        let rig = Rig::default();
        let own = rig.clone();
        let is_acknowledged = TWO_REACTORS.run(seed, async move |running| {
            let mut host = own.create_with(&running, VolumeOptions::new("db", SMALL)).await;
            let (stream, limit) = (with_a_copy(&mut host).await, Duration::from_micros(seed * seed * 50));
            time::timeout(limit, receive(&mut host.pool, "copy", &stream, false))
                .await
                .map(Result::unwrap)
                .is_some()
        });
        rig.cut_power();
        let is_new = TWO_REACTORS.run(seed, async move |running| {
            let mut host = rig.open(&running).await.unwrap();
            let is_new = host.pool.snapshot("copy@two").is_ok();
            assert!(
                contents(&host, "copy").await
                    == contents(&host, if is_new { "db@two" } else { "db@one" }).await
            );
            assert_eq!(used(&mut host).await, 2 * 768 + 700 * (1 + u64::from(is_new)));
            assert_sound(&rig, &running, host).await;
            is_new
        });
        assert!(is_new || !is_acknowledged);
        outcomes[usize::from(is_new)] += 1;
    }
    assert!(outcomes.iter().all(|count| *count >= 5), "{outcomes:?}");
}

#[test]
fn block_that_is_beyond_repair_gives_errors_in_the_copy_too() {
    TWO_REACTORS.run(1, async |running| {
        let rig = Rig { slots: Some(0), ..Rig::default() };
        let mut host = rig.create(&running).await;
        host.write(0, 256, 1).await.unwrap();
        host.write(7, 1, 0xa7).await.unwrap();
        host.snapshot("one").await;
        settle().await;
        assert!(rig.hdd.corrupt(|_, page| page.iter().all(|byte| *byte == 0xa7)) > 0);
        host.pool.close().await.unwrap();
        let mut host = rig.open(&running).await.unwrap();
        let stream = send(&host.pool, "db@one", None).await;
        receive(&mut host.pool, "copy", &stream, false).await.unwrap();
        host.turn_to("copy").await;
        assert_eq!(
            [host.read(6).await, host.read(7).await, host.read(8).await],
            [Ok(1), Err(Failure::Checksum), Ok(1)]
        );
    });
}

/// Each volume has 2,000 chunks with data, all over it.
#[test]
fn increment_has_little_but_the_changes_and_takes_as_long_at_any_size() {
    let [small, large] = [2 << 30, 10 << 40].map(|size: u64| {
        TWO_REACTORS.run(1, async move |running| {
            let rig = Rig { slots: Some(0), ..Rig::default() };
            let mut host = rig.create_with(&running, VolumeOptions::new("db", size)).await;
            let block = |place| size / MIB / 2000 * place * 256;
            for place in 0..2000 {
                host.write(block(place), 2, 1).await.unwrap();
            }
            host.snapshot("one").await;
            for place in 0..100 {
                host.write(block(place * 20) + 1, 1, 2).await.unwrap();
            }
            host.snapshot("two").await;
            host.pool.close().await.unwrap();
            let host = rig.open(&running).await.unwrap();
            settle().await;
            let (began, reads) = (time::now(), rig.hdd.counts().reads);
            assert!(send(&host.pool, "db@two", Some("db@one")).await.len() <= 100 * 4096 * 11 / 10);
            (time::now() - began, rig.hdd.counts().reads - reads)
        })
    });
    assert!(large.0 < small.0 * 2 && large.1 < small.1 * 3 / 2, "{small:?} {large:?}");
}
