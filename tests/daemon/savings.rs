//! Compression and deduplication, as an administrator sees them.

use tierline::api::types::Status;
use tierline_nvme::command::{SourceRange, opcode};
use tierline_reactor::Payload;
use zerocopy::IntoBytes;

use crate::harness::{MIB, Site, eventually, has_spdk_target};

fn half_noise(seed: u64) -> Vec<u8> {
    let (mut bytes, mut rng) = (vec![1; MIB as usize], fastrand::Rng::with_seed(seed));
    bytes.chunks_mut(4096).for_each(|block| rng.fill(&mut block[..2048]));
    bytes
}

#[test]
fn savings_show_everywhere_and_the_shared_volume_nowhere() {
    let site = Site::exporting(64 * MIB);
    let volume = site.status().volumes.remove(0);
    let name = format!("{}/{}", volume.pool, volume.name);
    site.run(&format!("volume set {name} --compression ZSTD --dedup on"));
    site.refuses(
        "volume create tank/thick --size 1MiB --reserve-space --dedup",
        "neither compressed nor deduplicated",
    );
    let mut host = site.host();
    for (offset, seed) in [(0, 1), (MIB + 4096, 1), (4 * MIB, 2)] {
        host.write(offset, &half_noise(seed)).unwrap();
    }
    site.run("pool tidy tank --wait");
    let is_reduced = |status: &Status| status.pools[0].stats.used_bytes < MIB + MIB / 8;
    let status = eventually(|| Some(site.status()).filter(is_reduced));
    let ([volume], pool) = (&status.volumes[..], &status.pools[0].stats) else {
        panic!("{:?}", status.volumes)
    };
    assert_eq!((volume.stats.deduplicated_bytes, pool.dedup_saved_bytes), (2 * MIB, MIB));
    assert_eq!(pool.used_bytes + pool.compression_saved_bytes + pool.dedup_saved_bytes, 3 * MIB);
    assert_eq!(volume.stats.used_bytes + pool.shared_bytes, pool.used_bytes);
    assert!(site.run("volume list").contains("compression zstd, dedup"));
    assert!(host.read(MIB + 4096, MIB as usize).unwrap().bytes() == half_noise(1));
    site.refuses("volume delete tank/(shared) --yes", "has no volume");

    drop(host);
    site.run(&format!("export delete {name}"));
    assert!(site.run(&format!("volume delete {name} --dry-run")).contains("2.0 MiB in shared blocks"));
    site.run(&format!("snapshot create {name}@old"));
    assert_eq!(site.status().snapshots[0].deduplicated_bytes, 2 * MIB);
    site.run(&format!("snapshot delete {name}@old --yes"));
    site.run("volume create tank/small --size 1MiB --compression lz4");
    assert!(site.run("volume set tank/small --reserve-space --dry-run").contains("turn off compression"));
    site.run("volume delete tank/small --yes");
    site.run(&format!("volume delete {name} --yes"));
    eventually(|| (site.status().pools[0].stats.used_bytes == 0).then_some(()));
    site.run("pool destroy tank --yes");
}

#[test]
fn copy_by_a_host_shares_the_blocks() {
    let site = Site::exporting(64 * MIB);
    let (mut host, image) = (site.host(), [half_noise(1), half_noise(2), half_noise(3)].concat());
    if has_spdk_target() {
        return eprintln!("skipped: SPDK's NVMe target moves the data itself");
    }
    image.chunks(MIB as usize).zip(0..).for_each(|(data, chunk)| host.write(chunk * MIB, data).unwrap());
    // It begins and ends in the middle of a block.
    let range = SourceRange { first: 1.into(), sectors_less_one: 6141.into(), ..SourceRange::default() };
    for to in [8 * MIB + 512, 20 * MIB + 12_800] {
        let copy = host.command(opcode::COPY, to, 512);
        host.call(copy, Payload::copy_of(0, range.as_bytes())).unwrap();
        for (expected, chunk) in image[512..image.len() - 512].chunks(MIB as usize).zip(0..) {
            assert!(host.read(to + chunk * MIB, expected.len()).unwrap().bytes() == expected);
        }
    }
    eventually(|| (site.status().pools[0].stats.used_bytes == 3 * MIB + 4 * 4096).then_some(()));
    assert_eq!(site.status().volumes.len(), 1);
}
