//! How soon a large, full cache is ready after a crash, and how long hosts wait when it grows.
//!
//! The devices are sparse files. All data is zeros and becomes holes, so only the metadata takes space.

use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures::{StreamExt, stream};
use tierline_engine::{CacheOptions, Pool, PoolOptions, VolumeOptions};
use tierline_policies::caching::CachingPolicy;
use tierline_reactor::device::{Batch, Channel, Device, FileDevice, Operation, Request};
use tierline_reactor::uring::available_cores;
use tierline_reactor::{Buffer, Payload, spawn, time};

use crate::rig::{Load, MIB, boot};

/// For 3 MiB of pages in each lane, so that those do not count as the cost of a cached block.
const LEAVES_WANTED: usize = 256;

struct Hollow(FileDevice);

impl Device for Hollow {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn size(&self) -> u64 {
        self.0.size()
    }

    fn channel(&self) -> Rc<dyn Channel> {
        Rc::new(HollowChannel(self.0.channel()))
    }
}

struct HollowChannel(Rc<dyn Channel>);

/// Where it goes does not tell, since pages of tables lie among the data in the cache.
#[expect(unsafe_code, reason = "a request shows its memory only as a pointer")]
fn writes_zeros(request: &mut Request) -> bool {
    // SAFETY: it points to that many bytes, which stay as they are until the request is complete.
    let bytes = request.lend().map(|start| unsafe { std::slice::from_raw_parts(start, request.size()) });
    bytes.is_some_and(|bytes| bytes.iter().fold(0, |any, byte| any | byte) == 0)
}

impl Channel for HollowChannel {
    fn submit(&self, mut request: Request) {
        // The files outlast the process without a flush.
        match request.operation() {
            Operation::Write if writes_zeros(&mut request) => {
                let file = self.0.clone();
                spawn(async move {
                    let mut batch = Batch::new();
                    batch.discard(&*file, request.offset(), request.size());
                    request.complete(batch.finish().await);
                });
            }
            Operation::Flush | Operation::Discard => request.complete(Ok(())),
            Operation::Read | Operation::Write => self.0.submit(request),
        }
    }
}

/// The HDD and the SSD.
fn devices(folder: &str) -> [Arc<Hollow>; 2] {
    let open = |name| FileDevice::open(&Path::new(folder).join(name)).unwrap();
    ["hdd", "ssd"].map(|name| Arc::new(Hollow(open(name))))
}

/// Makes a pool, fills its cache, and ends without closing it.
pub async fn fill(folder: &str, cache_gib: u64) {
    let bytes = cache_gib << 30;
    for (name, size) in [("hdd", 2 * bytes), ("ssd", bytes)] {
        std::fs::File::create(Path::new(folder).join(name)).unwrap().set_len(size).unwrap();
    }
    let (node, devices) = (boot(&available_cores(), Some(LEAVES_WANTED)), devices(folder));
    let [hdd, cache] = devices.clone().map(|device| vec![device as Arc<dyn Device>]);
    let mut pool = Pool::create(&node, PoolOptions { name: "tank".into(), hdd, cache, ..Default::default() })
        .await
        .unwrap();
    let mut options = VolumeOptions::new("db", bytes);
    // Otherwise zeros would not be stored.
    options.settings.reserve_space = true;
    options.settings.caching_policy = "all".parse::<CachingPolicy>().unwrap();
    let volume = pool.create_volume(options).await.map(|volume| pool.handle(volume.id)).unwrap();
    let write_all = node.on(0, async move |engine| {
        let write = async |chunk| {
            engine
                .write(volume, &mut Payload::of_pages(chunk * MIB, Buffer::zeroed(MIB as usize)), false)
                .await
                .unwrap()
        };
        stream::iter(0..bytes / MIB).for_each_concurrent(16, write).await;
    });
    write_all.await.unwrap();
}

/// Opens that pool, gives it a second SSD, and prints the longest that a read waited meanwhile.
pub async fn grow(folder: &str) {
    let node = boot(&available_cores(), Some(LEAVES_WANTED));
    let mut pool = Pool::open(&node, devices(folder).map(|device| device as _).into(), None).await.unwrap();
    let (path, size) = (Path::new(folder).join("second"), pool.stats().await.unwrap().0.ssd_size_bytes);
    std::fs::File::create(&path).unwrap().set_len(size).unwrap();
    let add = vec![Arc::new(Hollow(FileDevice::open(&path).unwrap())) as _];
    let (volume, is_done) = (pool.handle(pool.catalog().volumes[0].id), Arc::new(AtomicBool::new(false)));
    let has_ended = is_done.clone();
    let reads = node.on(0, async move |engine| {
        let mut longest = Duration::ZERO;
        while !has_ended.load(Relaxed) {
            let began = Instant::now();
            engine.read(volume, &mut Payload::recycled(0, 4096)).await.unwrap();
            longest = longest.max(began.elapsed());
            time::sleep(Duration::from_millis(1)).await;
        }
        longest
    });
    let change = async {
        pool.change_cache(CacheOptions { add, ..CacheOptions::default() }).await.unwrap();
        while pool.catalog().cache_change.is_some() {
            pool.advance().await.unwrap();
        }
        is_done.store(true, Relaxed);
    };
    println!("{:.2}", futures::join!(reads, change).0.unwrap().as_secs_f64());
}

/// Opens that pool and reports on it. Then it writes for some seconds, and ends without closing it.
pub async fn recover(folder: &str) {
    let began = Instant::now();
    let (node, devices) = (boot(&available_cores(), Some(LEAVES_WANTED)), devices(folder));
    let pool =
        Pool::open(&node, devices.iter().map(|device| device.clone() as _).collect(), None).await.unwrap();
    // As the daemon does.
    tierline_reactor::release_free_heap();
    let (elapsed, stats) = (began.elapsed().as_secs_f64(), pool.stats().await.unwrap().0);
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let resident = status.split_once("RssAnon:").unwrap().1.split_whitespace().next().unwrap();
    let blocks = (stats.ssd_read_cached_bytes + stats.ssd_write_cached_bytes) / 4096;
    println!(
        "{elapsed:.2} {blocks} {} {}",
        stats.ssd_size_bytes / 4096,
        resident.parse::<u64>().unwrap() * 1024
    );

    let volume = &pool.catalog().volumes[0];
    let load = Load { volume: pool.handle(volume.id), bytes: 0..volume.size_bytes, writes: true };
    load.run(&node, Duration::from_millis(fastrand::u64(2000..12_000))).await;
}
