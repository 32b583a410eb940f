//! What Linux knows of this machine's disks.
