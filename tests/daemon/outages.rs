//! Service returns by itself when the trouble with the disks ends.
