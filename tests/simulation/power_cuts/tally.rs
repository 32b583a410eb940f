//! What the simulation has been through, to show that it still reaches every path.

#[derive(Debug, Default, PartialEq)]
pub struct Tally {
    /// From a boot to a crash.
    pub runs: u64,
    pub cuts: u64,
    pub cuts_during_recovery: u64,
    pub kills: u64,
    pub checks: u64,
    pub caches_added: u64,
    pub caches_removed: u64,
    /// Changes that kept some parts, and parts that stopped taking writes while others went on.
    pub caches_resized: u64,
    pub parts_drained: u64,
    pub takeovers: u64,
    pub writes_acknowledged: u64,
    pub reads_checked: u64,
    pub compares_matched: u64,
    pub compares_missed: u64,
    pub failed_for_space: u64,
    pub failed_for_faults: u64,
    pub ssd_hits: u64,
    pub neighbours_used: u64,
    /// By algorithm.
    pub evictions: [u64; 3],
    pub destages: u64,
    pub settings_changed: u64,
    pub node_cache_hits: u64,
    pub node_cache_warm_starts: u64,
    pub encrypted_pools: u64,
    pub copies_shared: u64,
    /// Summed over many looks.
    pub blocks_saved: u64,
    pub blocks_deduplicated: u64,

    pub snapshots: u64,
    pub clones: u64,
    pub rollbacks: u64,
    pub deletions: u64,
    pub cuts_during_merges: u64,
    pub relocated_bytes: u64,
    pub cuts_during_relocation: u64,

    pub cleaned_stripes: u64,
    pub groups_removed: u64,
    pub cuts_during_removal: u64,
    pub cuts_during_tidying: u64,

    pub whole_chunks_written: u64,
    pub stalls: u64,
    pub error_bursts: u64,
    /// Without a restart.
    pub outages_outlived: u64,
    pub reopenings: u64,
    pub blocks_lost: u64,

    pub bad_sectors: u64,
    pub rejoins: u64,
    pub devices_lost: u64,
    pub stale_returns: u64,
    pub pages_rotted: u64,
    pub writes_lost: u64,
    pub writes_misdirected: u64,
    pub blocks_repaired: u64,
    /// Of HDDs and of SSDs, by level.
    pub rebuilds: [[u64; 5]; 2],
    pub cuts_during_scans: u64,
    pub scrubs: u64,
    pub groups_added: u64,
    pub journal_moves: u64,
    /// These are not among the `runs`.
    pub runs_beyond_tolerance: u64,
}

impl Tally {
    /// These, and what every kind of run has.
    pub fn assert_reached(&self, counts: &[u64]) {
        let Self { snapshots, clones, rollbacks, deletions, cuts_during_merges, .. } = *self;
        let common = [
            snapshots,
            clones,
            rollbacks,
            deletions,
            cuts_during_merges,
            self.relocated_bytes,
            self.cuts_during_relocation,
            self.cleaned_stripes,
            self.groups_removed,
            self.cuts_during_removal,
            self.cuts_during_tidying,
            self.whole_chunks_written,
            self.blocks_saved,
            self.blocks_deduplicated,
            self.stalls,
            self.error_bursts,
            self.outages_outlived,
            self.reopenings,
            self.blocks_lost,
        ];
        assert!(
            ![counts, &common].concat().contains(&0),
            "the simulation has stopped reaching some paths: {self:#?}"
        );
    }
}
