//! Small writes to a pool without a write cache, which its journal takes whole.

use std::time::Duration;

use tierline_engine::format::RaidLevel;
use tierline_reactor::{Payload, time};

use crate::raid::{Array, NO_CACHE, byte_of};
use crate::rig::{Machine, settle};

#[test]
fn logged_blocks_outlast_a_power_cut_and_two_disks_and_then_reach_the_store() {
    let array = Array::new((RaidLevel::Raid6, 6), NO_CACHE, 1);
    let writer = array.clone();
    Machine::default().run(1, async move |running| {
        let host = writer.create(&running).await;
        host.fill(2).await;
        let stored = host.stats().await.stored_bytes;
        for block in [5, 7, 9, 300] {
            host.write(block, 1, 201).await.unwrap();
        }
        host.write(7, 1, 202).await.unwrap();
        host.engine.discard(host.volume, 9 * 4096, 4096).await.unwrap();
        assert_eq!(host.stats().await.stored_bytes, stored, "they are only in the log");
        host.write(256, 256, 203).await.unwrap();
    });
    array.cut_power();
    Machine::default().run(2, async move |running| {
        let host = array.open_without(&running, &["hdd0", "hdd1"]).await.unwrap();
        for _ in 0..2 {
            for (block, byte) in [(4, byte_of(4)), (5, 201), (7, 202), (9, 0), (300, 203)] {
                assert_eq!(host.read(block).await, Ok(byte), "{block}");
            }
            settle().await;
        }
        assert_eq!(host.stats().await.stored_bytes, 2 * 4096);
    });
}

#[test]
fn block_that_is_written_again_on_its_way_to_the_store_keeps_the_newer_data() {
    Machine::default().run(1, async |running| {
        let host = Array::new((RaidLevel::Mirror, 2), NO_CACHE, 1).create(&running).await;
        // The log is emptied a second after its first block, so one of these falls into that.
        for (millis, block) in (990..1010).zip((0..).step_by(3)) {
            let began = time::now();
            host.write(block, 1, 1).await.unwrap();
            time::sleep_until(began + Duration::from_millis(millis)).await;
            for sector in [0, 1] {
                let mut half = Payload::copy_of(block * 4096 + sector * 2048, &[2; 2048]);
                host.engine.write(host.volume, &mut half, false).await.unwrap();
            }
            time::sleep(Duration::from_secs(3)).await;
            assert_eq!(host.read(block).await, Ok(2));
        }
    });
}
