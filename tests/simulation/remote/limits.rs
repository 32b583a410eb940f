//! What a cache that breaks the rules can do to its origin, and what full pools and bad disks do to either.

use std::rc::Rc;
use std::time::Duration;

use futures::FutureExt;
use tierline_engine::format::Subscriber;
use tierline_engine::remote::wire::{BlockSet, How, Message, Refusal, Request};
use tierline_engine::remote::{Link, Outgoing};
use tierline_engine::{Failure, VolumeOptions};
use tierline_reactor::sim::Faults;
use tierline_reactor::{sim, spawn, time};

use super::world::{PATIENCE, Plan, Site};
use super::{far_cache, filled_origin, outlast_the_origins_patience, scan, timed};
use crate::rig::{MIB, Rig, hdd};

/// A session in which the test plays the cache, once it has a lease.
async fn impersonate(origin: &Site, read_only: bool) -> (Rc<Link>, Outgoing) {
    let (life, name) = (origin.life(), || String::from("rogue"));
    let (volume, uuid) = (life.volume.id(), uuid::Uuid::max());
    let subscriber = Subscriber { volume, peer: name(), key: name(), name: name(), uuid, promise_millis: 0 };
    let opened = life.manage(async move |pool| pool.link_to_cache(subscriber, read_only).await.unwrap());
    let (link, mut outgoing) = opened.await.unwrap();
    link.deliver(vec![Message::Beat(Duration::ZERO), Message::Holdings(Vec::new())]).await.unwrap();
    loop {
        match outgoing.next().await.unwrap() {
            Message::Recall(number, _) | Message::News(number, _) => {
                link.deliver(vec![Message::Done(number)]).await.unwrap()
            }
            Message::Lease { is_granted: true, .. } => return (Rc::new(link), outgoing),
            _ => {}
        }
    }
}

fn fetch(chunk: u64, wanted: BlockSet) -> Vec<Message> {
    vec![Message::Request(0, Request::Fetch { chunk, wanted })]
}

#[test]
fn origins_memory_is_bounded_whatever_a_cache_asks_for() {
    sim::run(1, async |doorbell| {
        let origin = Plan::new(&doorbell).origin(VolumeOptions::new("db", 1 << 40)).await;
        origin.write(0, 256, 1).await.unwrap();
        let (link, mut outgoing) = impersonate(&origin, false).await;
        for chunk in 1..1000 {
            link.deliver(fetch(chunk, BlockSet([0x5555_5555_5555_5555; 4]))).await.unwrap();
            assert!(matches!(outgoing.next().await, Some(Message::Reply(_, Ok(_)))));
        }
        assert_eq!(origin.subscribers().await[0].1.delegated_ranges, 65_536);

        // It sends too much at once, and then it never reads.
        assert!(link.deliver(vec![fetch(0, BlockSet::ALL); 200].concat()).await.is_err());
        time::sleep(Duration::from_secs(1)).await;
        let (link, mut outgoing) = impersonate(&origin, false).await;
        for _ in 0..200 {
            let _ = link.deliver(fetch(0, BlockSet::ALL)).await;
            time::sleep(Duration::from_millis(10)).await;
        }
        let queued = std::iter::from_fn(|| outgoing.next().now_or_never().unwrap()).count();
        assert!(queued <= 129, "{queued}");
    });
}

#[test]
fn cache_that_never_gives_a_block_back_holds_up_a_write_only_until_its_lease_is_over() {
    sim::run(2, async |doorbell| {
        let origin = filled_origin(&doorbell, 4).await;
        let (link, mut outgoing) = impersonate(&origin, true).await;
        let write = Request::Change {
            how: How::Write,
            offset: 0,
            len: 512,
            is_sequential: false,
            data: vec![0; 512],
        };
        for (request, refusal) in
            [(vec![Message::Request(0, write)], Refusal::ReadOnly), (fetch(4, BlockSet::ALL), Refusal::Range)]
        {
            link.deliver(request).await.unwrap();
            assert_eq!(outgoing.next().await, Some(Message::Reply(0, Err(refusal))));
        }
        link.deliver(fetch(0, BlockSet::ALL)).await.unwrap();
        outgoing.next().await;
        spawn(async move {
            while link.deliver(vec![Message::Beat(Duration::ZERO)]).await.is_ok() {
                time::sleep(Duration::from_millis(10)).await;
            }
        });
        let (written, waited) = timed(origin.write(0, 1, 9)).await;
        assert!(
            written.is_ok() && (PATIENCE.give_up_after..PATIENCE.give_up_after * 6 / 5).contains(&waited),
            "{waited:?}"
        );
    });
}

#[test]
fn change_too_large_to_note_empties_the_cache() {
    sim::run(3, async |doorbell| {
        let origin = Plan::new(&doorbell).origin(VolumeOptions::new("db", 1 << 44)).await;
        let (cache, last) = (far_cache(&doorbell, &origin, "db", Some(64)).await, (1 << 32) - 1);
        for (byte, discards) in [(1, false), (2, true)] {
            for block in [0, last] {
                cache.write(block, 1, 7).await.unwrap();
            }
            cache.cut(true);
            if discards {
                origin
                    .life()
                    .io(0, async |engine, volume| engine.discard(volume, 0, 1 << 44).await)
                    .await
                    .unwrap();
            }
            origin.write(last, 1, byte).await.unwrap();
            cache.cut(false);
            cache.connected().await;
            assert_eq!(
                (cache.read(0, 1).await, cache.read(last, 1).await),
                (Ok(vec![if discards { 0 } else { 7 }]), Ok(vec![byte]))
            );
        }
    });
}

#[test]
fn cache_in_a_full_pool_or_on_a_failing_disk_still_reads_right() {
    sim::run(4, async |doorbell| {
        let origin = filled_origin(&doorbell, 100).await;
        let rig = Rig { hdd: hdd("hdd", 128 * MIB, 1), slots: Some(0), ..Rig::default() };
        let cache = Plan { rig, ..Plan::new(&doorbell) }
            .cache(&origin, "db", |it| it.settings.cache_bytes = 1 << 30)
            .await;
        let (life, engine) = (cache.life(), cache.life().engines[0].clone());
        let fill = life.manage(async move |pool| {
            let id = pool.create_volume(VolumeOptions::new("other", 1 << 30)).await.unwrap().id;
            for chunk in 0..pool.stats().await.unwrap().0.size_bytes / MIB - 20 {
                let mut data = tierline_reactor::Payload::copy_of(chunk * MIB, &vec![1; MIB as usize]);
                engine.write(pool.handle(id), &mut data, false).await.unwrap();
            }
        });
        fill.await;
        let expected: Vec<_> = (0..100 * 256).map(|block| (block / 256) as u8 + 1).collect();
        assert!(scan(&cache, 100).await.0 == expected && cache.status().await.stats.evictions > 0);
        cache.rig.hdd.set_faults(Faults { read: 1.0, ..Faults::NONE });
        assert!(scan(&cache, 100).await.0 == expected);

        // One that cannot drop a block loses its lease before the write goes on.
        let cache = Plan { rig: Rig::with_cache_blocks(0), ..Plan::new(&doorbell) }
            .cache(&origin, "db", |_| {})
            .await;
        cache.read(0, 1).await.unwrap();
        time::sleep(Duration::from_secs(1)).await;
        cache.rig.hdd.set_faults(Faults { write: 1.0, ..Faults::NONE });
        origin.write(0, 1, 200).await.unwrap();
        outlast_the_origins_patience().await;
        assert_eq!(cache.read(0, 1).await, Err(Failure::Disconnected));
    });
}

#[test]
fn origin_that_cannot_reach_its_devices_grants_no_lease_as_another_node_may_take_its_pool() {
    sim::run(5, async |doorbell| {
        let origin = filled_origin(&doorbell, 4).await;
        let cache = far_cache(&doorbell, &origin, "db", None).await;
        cache.read(0, 1).await.unwrap();
        [&origin.rig.hdd, &origin.rig.ssd].iter().for_each(|disk| disk.set_faults(Faults::DEAD));
        // A takeover waits 10 s, and then keeps the promise.
        time::sleep(Duration::from_secs(10) + PATIENCE.disconnect_after).await;
        assert_eq!(cache.read(0, 1).await, Err(Failure::Disconnected));
    });
}
