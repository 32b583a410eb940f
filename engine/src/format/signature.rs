//! Recognises what other software keeps on a device, so that it is not formatted by accident.

/// How much of each end of a device [`identify`] looks at, and a format erases.
pub const EDGE_BYTES: usize = 1 << 20;

/// An offset (from the end, if negative), the bytes there, and what they mean.
const SIGNATURES: &[(isize, &[u8], &str)] = &[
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
    (512, b"EFI PART", "a GPT partition table"),
    (4096, b"EFI PART", "a GPT partition table"),
    (1024, b"\x10\x20\xf5\xf2", "an F2FS filesystem"),
    (4086, b"SWAPSPACE2", "swap space"),
    (0, MD_MAGIC, "a Linux RAID member"),
    (4096, MD_MAGIC, "a Linux RAID member"),
    (-8192, MD_MAGIC, "a Linux RAID member"),
    (-65_536, MD_MAGIC, "a Linux RAID member"),
    (4120, b"\xc6\x85\x73\xf6", "a bcache or bcachefs device"),
    (32_769, b"CD001", "an ISO 9660 filesystem"),
    (65_600, b"_BHRfS_M", "a Btrfs filesystem"),
    // The checksum trailer of ZFS's first label.
    (131_032, b"\x11\x7a\x0c\xb1\x7a\xda\x10\x02", "a ZFS pool"),
    (-512, b"EFI PART", "a GPT partition table"),
    (1080, b"\x53\xef", "an ext2, ext3 or ext4 filesystem"),
    (510, b"\x55\xaa", "an MBR partition table"),
];
const MD_MAGIC: &[u8] = b"\xfc\x4e\x2b\xa9";

/// Says what a device holds, given the bytes at its two ends.
pub fn identify(start: &[u8], end: &[u8]) -> Option<&'static str> {
    SIGNATURES.iter().find_map(|(offset, magic, what)| {
        let bytes = match usize::try_from(*offset) {
            Ok(offset) => &start[offset..],
            Err(_) => &end[end.len() - offset.unsigned_abs()..],
        };
        bytes.starts_with(magic).then_some(*what)
    })
}
