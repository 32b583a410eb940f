//! Makes an image that uses every feature of today's format.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde_json::json;
use tierline_engine::format::{Catalog, RaidLevel, SharedTag, SyncMode, Tuning};
use tierline_engine::{CacheOptions, NewDevices, NodeCache, Pool, PoolOptions, VolumeOptions, shared_ssd};
use tierline_format::compression::Compression;
use tierline_format::keys::NewKey;
use tierline_policies::tiering::{Rate, Tier};
use tierline_pool::backup::schedules::{self, ScheduleOptions};
use tierline_pool::backup::{holds, reading, receiving, replicas};
use tierline_reactor::device::Device;
use tierline_reactor::sim::SimDisk;
use tierline_reactor::{Payload, spawn, time};

use super::image::{Disks, Image, VAULT};
use crate::rig::{MIB, Machine, Running, new_key, settle, teach_to_fetch_neighbours};

const NOW: u64 = 1_800_000_000;

fn parsed<T: DeserializeOwned>(value: serde_json::Value) -> T {
    serde_json::from_value(value).unwrap()
}

struct Maker {
    running: Running,
    disks: Disks,
    image: Image,
    rng: fastrand::Rng,
    key: NewKey,
}

impl Maker {
    fn new_devices(&self, prefix: &str) -> NewDevices {
        NewDevices { devices: self.disks.named(prefix), ..NewDevices::default() }
    }

    async fn pool(&self, name: &str, raid: RaidLevel, journal_pages: u32) -> Pool {
        let (hdd, cache) =
            (self.disks.named(&format!("{name}-hdd")), self.disks.named(&format!("{name}-ssd")));
        let tuning = Tuning { slots_max: Some(256), journal_pages: Some(journal_pages), ..Tuning::default() };
        let (key, raid) = ((name == VAULT).then(|| self.key.clone()), Some(raid));
        let options =
            PoolOptions { name: name.into(), hdd, raid, cache, tuning, key, ..PoolOptions::default() };
        Pool::create(&self.running.node, options).await.unwrap()
    }

    /// With the byte 0 it discards.
    async fn write(&mut self, pool: &Pool, volume: &str, offset: u64, len: u64, byte: u8) {
        let (engine, handle) = (&self.running.engines[0], pool.handle(pool.id_of(volume).unwrap()));
        match byte {
            0 => engine.discard(handle, offset, len).await.unwrap(),
            _ => engine
                .write(handle, &mut Payload::copy_of(offset, &vec![byte; len as usize]), true)
                .await
                .unwrap(),
        }
        let contents = self.image.contents.entry(pool.catalog().name.clone()).or_default();
        for sector in offset / 512..(offset + len) / 512 {
            let chunks = contents.entry(volume.into()).or_default();
            chunks.entry(sector / 2048).or_insert_with(|| vec![0; 2048])[sector as usize % 2048] = byte;
        }
    }

    /// Small writes and discards of any alignment, in chunks that lie in different leaves.
    async fn scribble(&mut self, pool: &Pool, volume: &str, count: usize) {
        for _ in 0..count {
            let offset = [0, 1, 150][self.rng.usize(..3)] * MIB + self.rng.u64(..600) * 512;
            let (len, byte) = (self.rng.u64(1..24) * 512, self.rng.u8(..).saturating_sub(20));
            self.write(pool, volume, offset, len, byte).await;
        }
    }

    fn copy_contents(&mut self, from: &str, to: &str) {
        let contents = self.image.contents.get_mut("tank").unwrap();
        contents.insert(to.into(), contents[from].clone());
    }

    async fn snapshot(&mut self, tank: &mut Pool, name: &str) {
        tank.create_snapshots(&[name.into()], NOW).await.unwrap();
        self.copy_contents("db", name);
    }

    fn note_catalog(&mut self, pool: &Pool) {
        self.image
            .catalogs
            .insert(pool.catalog().name.clone(), serde_json::to_string(pool.catalog()).unwrap());
    }

    async fn volumes(&mut self, tank: &mut Pool) {
        tank.create_volume(VolumeOptions::new("db", 200 * MIB)).await.unwrap();
        self.write(tank, "db", 0, MIB, 1).await;
        tank.compress("db", Compression::Lz4).await.unwrap();
        self.write(tank, "db", MIB, MIB, 1).await;
        for name in ["db@merged", "db@monday", "db@tuesday"] {
            self.scribble(tank, "db", 40).await;
            self.snapshot(tank, name).await;
        }
        tank.limit_snapshots("db", 64 * MIB).await.unwrap();
        tank.clone_volume("db@monday", "clone", |settings| settings).await.unwrap();
        self.copy_contents("db@monday", "clone");
        self.scribble(tank, "clone", 20).await;
        let kinds = [
            json!({"caching_policy": "all", "retention": "high", "pinned": true, "tiering_policy": "highest"}),
            json!({"caching_policy": "none", "retention": "low", "node_cache": "keep", "tiering_policy": "lowest"}),
            json!({"min_share_percent": 5, "max_share_percent": 50, "node_cache": "reuse", "tiering_policy": "auto",
                   "iops_limit": 5000, "bandwidth_limit": 1 << 30, "reserve_space": true}),
        ];
        for (name, settings) in ["pinned", "cold", "limited"].into_iter().zip(kinds) {
            let (settings, sync) = (parsed(settings), SyncMode::OnFlush);
            tank.create_volume(VolumeOptions {
                settings,
                sync,
                sector_bytes: 4096,
                ..VolumeOptions::new(name, MIB)
            })
            .await
            .unwrap();
            self.write(tank, name, 8192, 16_384, 7).await;
        }
        let [db, cold, monday] = ["db", "cold", "db@monday"].map(|name| tank.id_of(name).unwrap());
        for (serial, volumes, read_only) in
            [("1", json!([db, null, cold]), false), ("2", json!([monday]), true)]
        {
            let host = json!({"name": "iqn.2026-12.com.example:host", "secret": "not-a-real-one", "target_secret": "nor-is-this-one"});
            let export = json!({"serial": serial, "nqn": format!("nqn.2026-12.io.tierline:{serial}"), "iqn": null,
                                "volumes": volumes, "hosts": [host], "any_host": read_only, "read_only": read_only});
            tank.store_export(serial, Some(parsed(export))).await.unwrap();
        }
        let port = "iqn.2026-12.com.example:host,i,0x400000000001";
        let held = json!({"registrants": [{"port": port, "key": 7}], "held": {"kind": "write-exclusive", "holder": port}});
        for unit in [db, monday] {
            tank.store_reservations(unit, &parsed(held.clone())).await.unwrap();
        }
    }

    /// The block 9 of `cold` changes while its cache is away.
    async fn remote_caches(&mut self, tank: &mut Pool) {
        let origin = json!({"peer": "home", "name": "far/db", "uuid": uuid::Uuid::max(), "is_snapshot": false,
                            "read_only": false, "on_disconnect": "serve", "cache_bytes": 64 * MIB, "cache_bytes_max": 128 * MIB});
        tank.create_remote_cache(VolumeOptions::new("edge", 1024 * MIB), parsed(origin)).await.unwrap();
        let subscriber = json!({"volume": tank.id_of("cold").unwrap(), "peer": "edge", "key": "its key", "name": "far/cold",
                                "uuid": uuid::Uuid::max(), "promise_millis": 0});
        drop(tank.link_to_cache(parsed(subscriber), false).await.unwrap());
        self.write(tank, "cold", 9 * 4096, 4096, 9).await;
    }

    /// Closed, with its blocks in the node cache and a volume on its way from `tank`.
    async fn annex(&mut self, tank: &mut Pool) {
        let cache =
            NodeCache::create(&self.running.node, self.disks.named("node"), false, None).await.unwrap();
        let mut annex = self.pool("annex", RaidLevel::None, 64).await;
        annex.create_volume(VolumeOptions::new("db", 200 * MIB)).await.unwrap();
        self.write(&annex, "db", 0, MIB, 3).await;
        for block in crate::rig::scattered(256) {
            let (db, mut data) =
                (annex.handle(annex.id_of("db").unwrap()), Payload::recycled(block * 4096, 4096));
            self.running.engines[0].read(db, &mut data).await.unwrap();
        }
        settle().await;
        tank.move_volumes(&["limited".into()], &mut annex).await.unwrap();
        self.note_catalog(&annex);
        annex.close().await.unwrap();
        cache.close().await.unwrap();
    }

    /// Encrypted and closed, with a cache in two parts that has learnt something.
    async fn vault(&mut self) {
        let mut pool = self.pool(VAULT, RaidLevel::Mirror, 64).await;
        let db = pool.create_volume(VolumeOptions::new("db", 200 * MIB)).await.unwrap().id;
        pool.compress("db", Compression::Zstd).await.unwrap();
        self.write(&pool, "db", 0, MIB, 2).await;
        self.scribble(&pool, "db", 4).await;
        pool.create_volume(VolumeOptions::new("twin", 200 * MIB)).await.unwrap();
        self.write(&pool, "twin", 0, MIB / 8, 3).await;
        pool.deduplicate("twin", true).await.unwrap();
        while pool.stats().await.unwrap().0.dedup_saved_bytes < MIB / 10 {
            pool.hurry_dedup().await.unwrap();
        }
        settle().await;
        let host = json!({"name": "nqn.2026-12.com.example:host", "tls_key": "not-a-real-one"});
        let export = json!({"serial": "3", "nqn": "nqn.2026-12.io.tierline:3", "iqn": null, "volumes": [db],
                            "hosts": [host], "any_host": false, "read_only": false, "require_tls": true});
        pool.store_export("3", Some(parsed(export))).await.unwrap();
        self.protection(&mut pool).await;
        let pairings = parsed(json!({"changed": 1, "text": "not real ones"}));
        tierline_pool::failover::plan(&mut pool, pairings).await.unwrap().apply().await.unwrap();
        teach_to_fetch_neighbours(&self.running, pool.handle(db)).await;
        self.note_catalog(&pool);
        pool.close().await.unwrap();
    }

    /// A schedule, a hold, a replica, a snapshot that was received, and one that is arriving.
    async fn protection(&mut self, pool: &mut Pool) {
        let timetable = parsed(json!({"every_seconds": 86_400, "at": "02:30"}));
        let options = ScheduleOptions {
            name: None,
            volumes: vec!["twin".into()],
            timetable,
            keep: 7,
            is_expendable: true,
        };
        schedules::plan(pool, options).await.unwrap().apply().await.unwrap();
        pool.tend(NOW).await.unwrap();
        let name = format!("twin@{}", pool.catalog().snapshots[0].name);
        holds::plan_holding(pool, std::slice::from_ref(&name), "keep").await.unwrap().apply().await.unwrap();
        let replica = json!({"uuid": uuid::Uuid::max(), "peer": "home", "role": "copy", "calls": true, "every_seconds": 300, "keep": 2,
                             "rate_limit": 1 << 20, "snapshots": [], "as_of": null,
                             "volumes": [{"name": "copy", "volume": null, "remote_name": "far/db", "remote_uuid": uuid::Uuid::max()}]});
        replicas::plan_creation(pool, parsed(replica)).await.unwrap().apply().await.unwrap();
        for volume in ["received", "arriving"] {
            let (header, mut reader) = reading::open(pool, &name, None).unwrap();
            let mut writer =
                receiving::plan(pool, volume, &header, false, NOW).await.unwrap().apply().await.unwrap();
            writer
                .write(reader.next_extent().await.unwrap().unwrap())
                .await
                .and(writer.flush().await)
                .unwrap();
            if volume == "received" {
                receiving::finish(pool, writer, false).await.unwrap();
            }
        }
        let contents = self.image.contents.get_mut(VAULT).unwrap();
        contents.insert("received".into(), contents["twin"].clone());
    }

    /// With its journal on the HDDs, and in the middle of getting a cache.
    async fn growing(&mut self) -> Pool {
        let mut pool = self.pool("growing", RaidLevel::Raid4, 64).await;
        pool.create_volume(VolumeOptions::new("db", 200 * MIB)).await.unwrap();
        self.scribble(&pool, "db", 20).await;
        self.write(&pool, "db", 3 * MIB, MIB, 4).await;
        self.write(&pool, "db", 3 * MIB, MIB, 0).await;
        let tag = SharedTag { set: "fast".into(), is_spare: false };
        shared_ssd::format(&self.running.node, self.new_devices("shared"), tag).await.unwrap();
        let add = vec![shared_ssd::unit(&self.disks.named("shared")[0], 2)];
        pool.change_cache(CacheOptions { add, ..CacheOptions::default() }).await.unwrap();
        self.note_catalog(&pool);
        pool
    }

    async fn run(mut self) -> Image {
        let mut tank = self.pool("tank", RaidLevel::Raid6, 512).await;
        tank.add_group(self.new_devices("tank-flash"), Some(RaidLevel::Mirror), Tier::Flash, None)
            .await
            .unwrap();
        tank.add_group(self.new_devices("tank-fast"), Some(RaidLevel::Raid5), Tier::Performance, None)
            .await
            .unwrap();
        let schedule = parsed(json!({"days": ["sat", "sun"], "start": "22:00", "end": "06:00"}));
        tank.configure_tiering(schedule, Rate::Low).await.unwrap();
        tank.set_space_warning(70).await.and(tank.set_scrub_interval(7).await).unwrap();
        self.volumes(&mut tank).await;
        self.remote_caches(&mut tank).await;
        self.annex(&mut tank).await;
        self.vault().await;
        let growing = self.growing().await;

        tank.create_volume(VolumeOptions::new("deleted", MIB)).await.unwrap();
        self.write(&tank, "deleted", 0, MIB, 5).await;
        tank.delete_volume(tank.id_of("deleted").unwrap()).await.unwrap();
        tank.delete_snapshot("db@merged").await.unwrap();
        self.image.contents.get_mut("tank").unwrap().retain(|name, _| tank.id_of(name).is_ok());
        for _ in 0..3 {
            self.scribble(&tank, "db", 60).await;
            settle().await;
        }
        for _ in 0..2 {
            self.write(&tank, "pinned", 65_536, 65_536, 8).await;
        }
        tank.configure_cache(parsed(json!({"dirty_share_percent": 5}))).await.unwrap();
        settle().await;
        tank.configure_cache(parsed(json!({"cache_algorithm": "temperature", "dirty_share_percent": 60})))
            .await
            .unwrap();
        tank.add_spares(self.new_devices("tank-spare"), Some(Tier::Flash)).await.unwrap();
        let failed = tank.catalog().hdd[0].members[1].uuid;
        tank.fail_device(failed).await.unwrap();
        tank.replace_device(failed, self.new_devices("tank-new")).await.unwrap();
        self.scribble(&tank, "db", 20).await;
        // What is destaged of a volume that caches all stays as a clean copy.
        for offset in [0, 512 * 1024] {
            self.write(&tank, "pinned", offset, 16_384, 6).await;
        }
        settle().await;
        self.note_catalog(&tank);

        // The log has these.
        self.scribble(&growing, "db", 12).await;
        // The power fails during an overwrite. Its bytes are those that are there.
        self.write(&growing, "db", 2 * MIB, 4096, 7).await;
        let (engine, db) = (self.running.engines[0].clone(), growing.handle(growing.id_of("db").unwrap()));
        spawn(async move {
            while engine.write(db, &mut Payload::copy_of(2 * MIB, &[7; 4096]), true).await.is_ok() {}
        });
        time::sleep(Duration::from_micros(self.rng.u64(5000..20_000))).await;
        self.image
    }
}

/// For each lane of a pool, the kinds of the records that its recovery replays.
fn journals(image: &Image, pool: &str) -> [Vec<u8>; 2] {
    let number = |page: &[u8], at: usize| u64::from_le_bytes(page[at..][..8].try_into().unwrap());
    let nonce = serde_json::from_str::<Catalog>(&image.catalogs[pool]).unwrap().epoch.nonce;
    let pages =
        image.disks.iter().filter(|(name, _)| name.starts_with(pool)).flat_map(|(_, disk)| disk.1.values());
    [0, 1].map(|lane| {
        let of = |magic: &'static [u8]| {
            pages.clone().filter(move |page| (&page[4..8], number(page, 8), page[16]) == (magic, nonce, lane))
        };
        let tail = of(b"tlja").map(|anchor| number(anchor, 20)).max().unwrap();
        let ring: BTreeMap<_, _> = of(b"tljp").map(|page| (number(page, 20), page)).collect();
        ring.range(tail..)
            .flat_map(|(_, page)| page[32..].chunks(32).take(page[30].into()))
            .map(|it| it[1])
            .collect()
    })
}

/// Whether these kinds of record are to be replayed. The others need a parity cache, or more maps than memory holds.
fn is_complete(image: &Image) -> bool {
    let (tank, growing) = (journals(image, "tank"), journals(image, "growing"));
    let kinds: BTreeSet<_> = tank.iter().chain(&growing).flatten().collect();
    kinds.is_superset(&[1, 2, 3, 6, 7, 14, 15, 16, 17, 18].iter().collect())
}

pub fn make() -> Image {
    let widths = [
        ("tank-hdd", 5),
        ("tank-flash", 2),
        ("tank-fast", 3),
        ("tank-ssd", 2),
        ("tank-spare", 1),
        ("tank-new", 1),
        ("vault-hdd", 2),
        ("vault-ssd", 4),
    ];
    let widths = widths.into_iter().chain([("annex-hdd", 2), ("growing-hdd", 3), ("node", 1), ("shared", 1)]);
    let attempt = |seed| {
        let names =
            widths.clone().flat_map(|(name, width)| (0..width).map(move |index| format!("{name}{index}")));
        let size = |name: &str| if name.starts_with("shared") { 128 * MIB } else { 32 * MIB };
        let disks = Disks(
            names.map(|name| SimDisk::new(&name, size(&name), Duration::from_micros(200), seed)).collect(),
        );
        let (used, rng, key) = (disks.clone(), fastrand::Rng::with_seed(seed), new_key(seed));
        let mut image = Machine { reactors: 2, ..Machine::default() }.run(seed, async move |running| {
            Maker { running, disks: used, image: Image::default(), rng, key }.run().await
        });
        for disk in &disks.0 {
            disk.cut_power();
            image.disks.insert(disk.name().into(), (disk.size(), disk.pages()));
        }
        image.disks.remove("tank-hdd1");
        image
    };
    (0..20).map(attempt).find(is_complete).expect("a crash leaves every kind of record")
}
