//! What clusters rely on: atomic updates, fences, and reservations that outlive a power cut.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use futures::future::join_all;
use tierline_engine::{Extent, Failure};
use tierline_policies::reservation::{Action, Reservations};
use tierline_reactor::{Payload, time};

use crate::rig::{MIB, Machine, Rig, task};

const THREE_REACTORS: Machine = Machine { reactors: 3, memory_cache: MIB, leaves: 64, number: 0 };

fn counter(value: u32) -> Vec<u8> {
    value.to_le_bytes().repeat(128)
}

#[test]
fn counter_kept_by_compare_and_write_misses_no_increment_across_reactors_and_power_cuts() {
    let (rig, acknowledged) = (Rig::default(), Rc::new(Cell::new(0)));
    for life in 0..30 {
        let (booted, acknowledged) = (rig.clone(), acknowledged.clone());
        THREE_REACTORS.run(life, async move |running| {
            let host =
                if life == 0 { booted.create(&running).await } else { booted.open(&running).await.unwrap() };
            let mut sector = Payload::recycled(1536, 512);
            host.engine.read(host.volume, &mut sector).await.unwrap();
            let found = u32::from_le_bytes(*sector.bytes().first_chunk().unwrap());
            // Each of the hosts may have had an increment in flight.
            assert!(
                (acknowledged.get()..=acknowledged.get() + 3).contains(&found),
                "{found} {acknowledged:?}"
            );
            acknowledged.set(found);
            for engine in running.engines.iter() {
                let (engine, acknowledged) = (engine.clone(), acknowledged.clone());
                drop(task(async move {
                    loop {
                        let (old, new) = (counter(acknowledged.get()), counter(acknowledged.get() + 1));
                        match engine.compare_and_write(host.volume, &old, 1536, &new, false).await {
                            Ok(()) => acknowledged.set(acknowledged.get() + 1),
                            Err(failure) => assert_eq!(failure, Failure::Miscompare(0)),
                        }
                        time::sleep(Duration::from_micros(10)).await;
                    }
                }));
            }
            time::sleep(Duration::from_micros(5000 + life * 37)).await;
        });
        rig.cut_power();
    }
    assert!(acknowledged.get() > 100);
}

#[test]
fn bits_set_at_once_from_every_reactor_all_stay() {
    THREE_REACTORS.run(1, async |running| {
        let host = Rig::default().create(&running).await;
        let set = async |bit: usize| {
            let mut data = Payload::copy_of(MIB - 4096, &[1 << bit; 8192]);
            running.engines[bit % 3].set_bits(host.volume, &mut data, false).await.unwrap();
        };
        join_all((0..7).map(set)).await;
        assert_eq!((host.read(255).await, host.read(256).await), (Ok(0x7f), Ok(0x7f)));
    });
}

#[test]
fn settling_waits_for_earlier_writes_of_every_reactor_but_not_for_a_stream_of_later_ones() {
    THREE_REACTORS.run(1, async |running| {
        let (host, finished) = (Rig::default().create(&running).await, Rc::new(Cell::new(0u8)));
        for (reactor, engine) in running.engines.iter().cloned().enumerate() {
            let finished = finished.clone();
            drop(task(async move {
                loop {
                    let mut data = Payload::copy_of(reactor as u64 * 8 * MIB, &vec![1; 2 * MIB as usize]);
                    engine.write(host.volume, &mut data, false).await.unwrap();
                    finished.set(finished.get() | 1 << reactor);
                }
            }));
        }
        time::sleep(Duration::from_micros(1)).await;
        assert_eq!(finished.get(), 0);
        time::timeout(Duration::from_secs(5), running.node.settle(vec![host.volume])).await.unwrap().unwrap();
        assert_eq!(finished.get(), 0b111);
    });
}

#[test]
fn extents_follow_writes_and_discards() {
    THREE_REACTORS.run(1, async |running| {
        let host = Rig::default().create(&running).await;
        host.write(250, 300, 1).await.unwrap();
        host.engine.discard(host.volume, 500 * 4096, 4096).await.unwrap();
        let mut offset = 512;
        for (end, is_written) in [(250, false), (500, true), (501, false), (550, true)] {
            assert_eq!(
                host.engine.extent(host.volume, offset).await,
                Ok(Extent { end: end * 4096, is_written })
            );
            offset = end * 4096;
        }
        let last = host.engine.extent(host.volume, 4090 * MIB).await;
        assert_eq!(last, Ok(Extent { end: 4096 * MIB, is_written: false }));
    });
}

#[test]
fn stored_reservation_outlives_a_power_cut_at_any_moment() {
    let (rig, stored) = (Rig::default(), Rc::new(Cell::new(0)));
    for life in 0..40 {
        let (booted, stored) = (rig.clone(), stored.clone());
        Machine::default().run(life, async move |running| {
            let mut host =
                if life == 0 { booted.create(&running).await } else { booted.open(&running).await.unwrap() };
            let found = host.pool.catalog().volumes[0].reservations.key_of("host").unwrap_or(0);
            assert!((stored.get()..=stored.get() + 1).contains(&found));
            stored.set(found);
            let change_keys = async {
                loop {
                    let mut reservations = Reservations::default();
                    reservations.apply("host", None, Action::Register { new: stored.get() + 1 }).unwrap();
                    host.pool.store_reservations(host.volume.id(), &reservations).await.unwrap();
                    stored.set(stored.get() + 1);
                }
            };
            time::timeout(Duration::from_micros(life * 1700), change_keys).await;
        });
        rig.cut_power();
    }
    assert!(stored.get() > 40);
}
