//! Recognises what other software commonly keeps on a device, so that it is not overwritten by accident.
//!
//! libblkid knows far more, and the daemon asks it first. This list is for where that cannot be done.

use crate::address::BLOCK_BYTES;

/// How much of each end of a device is looked at, and erased by a format. No host's data is ever in the
/// first edge, so a signature there came after the format.
pub const EDGE_BYTES: usize = 1 << 20;

/// An offset from the start, the bytes there, and what they mean.
const SIGNATURES: &[(usize, &[u8], &str)] = &[
    (0, b"XFSB", "an XFS filesystem"),
    (0, b"LUKS\xba\xbe", "a LUKS container"),
    (0, b"QFI\xfb", "a qcow2 image"),
    (0, b"hsqs", "a SquashFS filesystem"),
    (0, b"bluestore block device", "a Ceph OSD"),
    (3, b"NTFS    ", "an NTFS filesystem"),
    (3, b"EXFAT   ", "an exFAT filesystem"),
    (54, b"FAT1", "a FAT filesystem"),
    (82, b"FAT32", "a FAT filesystem"),
    (512, b"LABELONE", "an LVM physical volume"),
    (512, b"EFI PART", GPT),
    (4096, b"EFI PART", GPT),
    (1024, b"\x10\x20\xf5\xf2", "an F2FS filesystem"),
    (4086, b"SWAPSPACE2", "swap space"),
    (65_526, b"SWAPSPACE2", "swap space"),
    (0, MD_MAGIC, MD_MEMBER),
    (4096, MD_MAGIC, MD_MEMBER),
    (4120, b"\xc6\x85\x73\xf6", "a bcache or bcachefs device"),
    (32_769, b"CD001", "an ISO 9660 filesystem"),
    (65_600, b"_BHRfS_M", "a Btrfs filesystem"),
    // The checksum trailer of ZFS's first label.
    (131_032, b"\x11\x7a\x0c\xb1\x7a\xda\x10\x02", "a ZFS pool"),
    (EXT_MAGIC_OFFSET, b"\x53\xef", "an ext2, ext3 or ext4 filesystem"),
    (MBR_MAGIC_OFFSET, b"\x55\xaa", "an MBR partition table"),
];
const MD_MAGIC: &[u8] = b"\xfc\x4e\x2b\xa9";
const MD_MEMBER: &str = "a Linux RAID member";
const GPT: &str = "a GPT partition table";
const EXT_MAGIC_OFFSET: usize = 1080;
const MBR_MAGIC_OFFSET: usize = 510;

/// Where the last edge of a device of this size begins.
pub fn end_offset(size: u64) -> u64 {
    (size - size % BLOCK_BYTES as u64).saturating_sub(EDGE_BYTES as u64)
}

fn has(bytes: &[u8], offset: usize, magic: &[u8]) -> bool {
    bytes.get(offset..).is_some_and(|bytes| bytes.starts_with(magic))
}

/// Says what a device holds, given its two edges.
pub fn identify(size: u64, start: &[u8], end: &[u8]) -> Option<&'static str> {
    let at_start = SIGNATURES.iter().find(|(offset, magic, _)| has(start, *offset, magic));
    at_start.map(|(.., what)| *what).or_else(|| identify_end(size, end))
}

/// Says what a device holds, given the bytes from [`end_offset`] on.
pub fn identify_end(size: u64, end: &[u8]) -> Option<&'static str> {
    // Each lies some bytes before the device's size, rounded down: md 0.90, md 1.0, and GPT's backup.
    let signatures: [(u64, u64, &[u8], _); 3] = [
        (65_536, 65_536, MD_MAGIC, MD_MEMBER),
        (4096, 8192, MD_MAGIC, MD_MEMBER),
        (512, 512, b"EFI PART", GPT),
    ];
    signatures.into_iter().find_map(|(rounding, back, magic, what)| {
        let offset = (size - size % rounding).checked_sub(back + end_offset(size))?;
        has(end, offset as usize, magic).then_some(what)
    })
}

/// Says what other software has put on a device that still has a label, given its first edge.
///
/// A label that has merely decayed must not pass for that, so a magic number of two bytes is not enough.
pub fn overwritten_by(start: &[u8]) -> Option<&'static str> {
    let is_plausible = |offset| match offset {
        // The high bytes of `s_log_block_size`.
        EXT_MAGIC_OFFSET => has(start, 1049, &[0; 3]),
        // Each partition's boot flag is 0 or 0x80.
        MBR_MAGIC_OFFSET => start[446..MBR_MAGIC_OFFSET].iter().step_by(16).all(|flag| flag & 0x7f == 0),
        _ => true,
    };
    let found =
        SIGNATURES.iter().find(|(offset, magic, _)| has(start, *offset, magic) && is_plausible(*offset));
    found.map(|(.., what)| *what)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn old_md_superblock_is_found_on_a_device_of_any_size() {
        for extra in [0, 512, 4096, 36_864, 65_024] {
            let (size, mut end) = ((64 << 20) + extra, vec![0; EDGE_BYTES]);
            assert_eq!(identify(size, &[], &end), None);
            end[((64 << 20) - 65_536 - end_offset(size)) as usize..][..4].copy_from_slice(MD_MAGIC);
            assert_eq!(identify(size, &[], &end), Some(MD_MEMBER), "{extra}");
        }
    }

    #[test]
    fn junk_that_has_a_short_magic_number_by_chance_is_not_taken_for_a_filesystem() {
        for (offset, magic) in [(EXT_MAGIC_OFFSET, b"\x53\xef"), (MBR_MAGIC_OFFSET, b"\x55\xaa")] {
            for (filler, is_overwritten) in [(0xa5, false), (0, true)] {
                let mut page = [filler; BLOCK_BYTES];
                page[offset..][..2].copy_from_slice(magic);
                assert_eq!(overwritten_by(&page).is_some(), is_overwritten);
            }
        }
    }
}
