//! Each command that changes something: how it is refused, and how it succeeds. The steps run in order, on one daemon.

use Step::{Files, Invite, Restart, Run, Text};

pub enum Step {
    /// Makes empty files of this many MiB.
    Files(&'static str, u64),
    /// Makes a file of this name with this text.
    Text(&'static str, &'static str),
    Run(&'static str),
    Restart,
    /// Makes the invitation that `TOKEN` stands for.
    Invite(&'static str),
    Try(Row),
}

pub struct Row {
    /// The route that the command calls.
    pub operation: &'static str,
    /// Each with a part of its reason.
    pub refused: &'static [(&'static str, &'static str)],
    pub accepted: &'static str,
    /// A part of its dry run.
    pub says: &'static str,
    /// For a command that needs a job to be running: commands of which one begins that job.
    pub during: &'static [&'static str],
}

const fn row(
    operation: &'static str,
    accepted: &'static str,
    says: &'static str,
    refused: &'static [(&'static str, &'static str)],
) -> Step {
    Step::Try(Row { operation, refused, accepted, says, during: &[] })
}

const fn during(
    during: &'static [&'static str],
    operation: &'static str,
    accepted: &'static str,
    refused: &'static [(&'static str, &'static str)],
) -> Step {
    Step::Try(Row { operation, refused, accepted, says: "", during })
}

#[rustfmt::skip]
pub const STEPS: &[Step] = &[
    // Encryption.
    Files("v0", 64),
    Text("key", "open sesame"),
    Text("next", "close sesame"),
    Text("short", "sesame"),
    Run("pool create vault --hdd v0 --key-file key"),
    row("change_key", "pool change-key vault --key-file next", "key", &[("pool change-key vault --key-file short", "at least 8 characters")]),
    Restart,
    row("unlock_pool", "pool unlock vault --key-file next", "vault", &[("pool unlock vault --key-file key", "the key is wrong")]),
    Run("pool destroy vault --yes"),

    // Pools and their devices.
    Files("h0 h1 h2 h3 h4 g0 g1 spare s0 s1 s2 z0 z1 twin used", 64),
    Files("tiny", 2),
    Run("pool create old --hdd used"),
    Run("pool release old"),
    Run("pool create tank --hdd twin"),
    row("release_pool", "pool release tank", "forget it", &[("pool release none", "there is no pool")]),
    row("create_pool", "pool create tank --hdd h0 h1 h2 h3 --cache s0 s1", "4 devices at the level raid6: any two may fail", &[
        ("pool create tank --hdd h0 h1 h2 --raid raid6", "at least 4 devices"),
        ("pool create tank --hdd h0 used", "pass --force"),
        ("pool create tank --hdd h0 h1 --dirty-share 1", "from 5"),
        ("pool create t/k --hdd h0", "cannot name a pool"),
    ]),
    row("open_pool", "pool open used", "open the pool old", &[
        ("pool open twin", "another pool named tank"),
        ("pool open g0", "belongs to no pool"),
    ]),
    Run("volume create old/v --size 1MiB"),
    row("destroy_pool", "pool destroy old --force --yes", "delete the volume old/v", &[("pool destroy old --yes", "has volumes")]),
    row("create_pool", "pool create zoo --hdd z0 twin --force", "holds part of the pool \"tank\"", &[]),
    row("change_pool", "pool set tank --space-warning 70 --dirty-share 30", "space_warning_percent 70", &[
        ("pool set tank --space-warning 70 --dirty-share 1", "from 5"),
        ("pool set tank --space-warning 99 --dirty-share 30", "warns at"),
    ]),
    row("add_spares", "spare add tank spare", "give the pool tank the spares", &[
        ("spare add tank spare tiny", "needs at least"),
        ("spare add zoo spare --cache", "no redundant cache"),
    ]),
    row("remove_spares", "spare remove tank spare", "out of the pool", &[("spare remove tank spare h0", "is not a spare")]),
    row("fail_devices", "device fail tank h0", "raid6: any one may fail", &[
        ("device fail tank h0 h1 h2", "cannot do without"),
        ("device fail tank h0 s0 s1", "cannot do without"),
        ("device fail tank h0 g0", "is not a working device"),
    ]),
    row("replace_device", "device replace tank h0 h4", "raid6: any two may fail", &[
        ("device replace tank h0 tiny", "needs at least"),
        ("device replace tank g0 h4", "is in no RAID group"),
    ]),
    row("add_group", "pool grow tank --hdd g0 g1 --raid mirror", "hdd1 with 2 devices at the level mirror: any one", &[
        ("pool grow tank --hdd g0 g1", "pass --raid mirror"),
        ("pool grow tank --hdd g0 g1 spare --tier flash", "pass --raid raid5"),
        ("pool grow tank --hdd g0", "without redundancy"),
    ]),
    row("change_cache", "cache add tank s2 --raid raid5", "cache with 3 devices at the level raid5", &[
        ("cache add tank s2", "from mirror to raid5; pass --raid raid5"),
        ("cache add tank s2 --raid mirror", "even number"),
    ]),
    row("change_cache", "cache remove tank s2 --raid mirror", "cache with 2 devices at the level mirror", &[
        ("cache remove tank s2", "from raid5 to mirror; pass --raid mirror"),
        ("cache remove tank s1 s2", "pass --raid none"),
    ]),
    during(&["cache add zoo s2", "cache remove zoo"], "cancel_cache_change", "cache cancel zoo", &[("cache cancel zoo", "is not being changed")]),
    row("start_scrub", "pool scrub tank", "begin to scrub", &[("pool scrub none", "there is no pool")]),
    row("schedule_scrubs", "pool scrub tank --every 7", "every 7 days", &[("pool scrub none --every 7", "there is no pool")]),
    during(&["pool scrub tank"], "cancel_scrub", "pool scrub tank --cancel", &[("pool scrub tank --cancel", "is not being scrubbed")]),
    row("start_tidy", "pool tidy tank", "begin to tidy", &[("pool tidy none", "there is no pool")]),
    during(&["pool tidy tank"], "cancel_tidy", "pool tidy tank --cancel", &[("pool tidy tank --cancel", "is not being tidied")]),
    Files("r0 r1 r2", 64),
    Run("pool create shrinking --hdd r0"),
    Run("pool grow shrinking --hdd r1"),
    row("remove_group", "pool remove-group shrinking hdd0", "move the data of hdd0", &[
        ("pool remove-group shrinking hdd2", "it has hdd0, hdd1"),
        ("pool remove-group zoo hdd0", "only HDD group"),
    ]),
    during(&["pool remove-group shrinking hdd2", "pool grow shrinking --hdd r2"], "cancel_group_removal", "pool remove-group shrinking --cancel", &[
        ("pool remove-group shrinking --cancel", "no group is being removed"),
    ]),
    Run("pool destroy shrinking --yes"),
    row("clear_health", "health clear tank", "", &[("health clear none", "there is no pool")]),

    // Tiering.
    row("change_tiering", "tiering set tank --days none --rate low", "only by hand", &[("tiering set none --rate low", "there is no pool")]),
    row("control_relocation", "tiering start tank", "start relocation", &[("tiering start zoo", "has one RAID group")]),
    during(&["tiering start tank"], "control_relocation", "tiering pause tank", &[("tiering pause tank", "is completed")]),
    row("control_relocation", "tiering resume tank", "resume relocation", &[("tiering resume zoo", "has one RAID group")]),
    during(&["tiering start tank"], "control_relocation", "tiering pause tank", &[]),
    row("control_relocation", "tiering stop tank", "stop relocation", &[("tiering stop zoo", "has one RAID group")]),

    // Shared SSDs.
    Files("a0 a1 b0 b1", 64),
    Files("u0 u1 u2 u3", 136),
    Run("pool create a --hdd a0 a1"),
    Run("pool create b --hdd b0 b1"),
    row("add_shared_ssds", "shared-ssd create fast u0 u1", "to the shared SSDs fast", &[
        ("shared-ssd create fast u0 spare", "needs at least"),
        ("shared-ssd create f/t u0", "cannot name"),
    ]),
    row("add_shared_ssds", "shared-ssd add fast u3 --spare", "erase", &[("shared-ssd add fast u3 u3 --spare", "named twice")]),
    row("assign_units", "shared-ssd assign fast a", "cache with 2 devices at the level mirror", &[
        ("shared-ssd assign fast a --raid raid5", "at least 3 devices"),
        ("shared-ssd assign fast none", "there is no pool"),
    ]),
    row("assign_units", "shared-ssd assign fast b --units 2", "cache with 4 devices", &[("shared-ssd assign fast b --units 4", "has 3 free units")]),
    row("release_units", "shared-ssd release fast b --unit 3 --raid mirror", "cache with 2 devices", &[
        ("shared-ssd release fast b --unit 3 --raid raid5", "at least 3 devices"),
        ("shared-ssd release fast b --unit 1", "has no such unit"),
    ]),
    row("add_shared_ssds", "shared-ssd add fast u2 --raid raid5", "cache with 3 devices at the level raid5", &[
        ("shared-ssd add fast u2", "from mirror to raid5; pass --raid raid5"),
    ]),
    Run("volume create b/hot --size 1MiB --pin"),
    row("release_units", "shared-ssd release fast a", "no cache", &[("shared-ssd release fast b", "no SSD cache to pin hot in")]),
    Run("pool destroy a --yes"),
    Run("pool destroy b --force --yes"),
    row("remove_shared_ssds", "shared-ssd remove fast", "out of the shared SSDs", &[("shared-ssd remove fast u0 z1", "is not one of")]),

    // The node's cache, and analyses.
    row("add_node_cache", "node-cache add z1 --lopri-blocks on", "a read cache", &[
        ("node-cache add z1 tiny", "needs at least"),
        ("node-cache set --enable off", "has no read cache"),
        ("node-cache remove", "has no read cache"),
    ]),
    row("change_node_cache", "node-cache set --enable off", "enable false", &[]),
    row("remove_node_cache", "node-cache remove", "remove the node cache", &[]),
    row("start_analysis", "analyze start tank --cache-size 8MiB", "8.0 MiB", &[
        ("analyze start tank --cache-size 1MiB", "4 MiB"),
        ("analyze stop tank", "is not being analyzed"),
    ]),
    row("stop_analysis", "analyze stop tank", "stop analyzing", &[("analyze stop tank --html absent/report.html", "cannot write")]),

    // Volumes and snapshots.
    row("create_volume", "volume create tank/db --size 100000000 --reserve-space", "tank/db, of 95.4 MiB", &[
        ("volume create tank/db --size 1GiB --reserve-space", "lacks"),
        ("volume create tank/db --size 1GiB --pin", "pinned volumes"),
    ]),
    Run("volume create tank/log --size 8MiB"),
    row("change_volume", "volume resize tank/log --size 16MiB", "of 16.0 MiB", &[
        ("volume resize tank/db --size 1GiB", "lacks"),
        ("volume resize tank/log --size 1MiB", "can only grow"),
    ]),
    row("change_volume", "volume set tank/db --reserve-space off --iops-limit 5000", "iops_limit 5000", &[
        ("volume set tank/db --iops-limit 5000 --pin", "pinned volumes"),
        ("volume set tank/db --iops-limit 5000 --cache-size 1GiB", "is not a remote cache"),
    ]),
    row("create_snapshots", "snapshot create tank/db@one tank/log@one", "take the snapshot tank/log@one", &[
        ("snapshot create tank/db@one tank/none@one", "has no volume"),
    ]),
    row("clone_volume", "volume clone tank/db@one tank/copy", "tank/copy, of 95.4 MiB", &[("volume clone tank/db@one tank/log", "exists already")]),
    row("clone_volume", "volume clone tank/log tank/now --label a=b", "clone tank/log as", &[("volume clone tank/log tank/now --label é=b", "cannot name a label")]),
    row("rename_volume", "volume rename tank/now tank/then", "to tank/then", &[
        ("volume rename tank/now tank/log", "exists already"),
        ("volume rename tank/now zoo/now", "within its pool"),
    ]),
    Run("snapshot create tank/then@a"),
    row("rename_snapshot", "snapshot rename tank/then@a tank/then@b", "to tank/then@b", &[("snapshot rename tank/then@a tank/then@a", "exists already")]),
    row("change_snapshot", "snapshot set tank/then@b --comment kept", "kept", &[("snapshot set tank/then@a --comment kept", "has no snapshot")]),
    Run("volume delete tank/then --snapshots --yes --wait"),
    row("roll_back", "snapshot rollback tank/db@one --yes", "lose what was written", &[("snapshot rollback tank/db@two --yes", "has no snapshot")]),

    // Exports.
    row("create_export", "export create tank/db tank/log@one --read-only --host iqn.2026-12.com.example:a", "to iqn.2026-12.com.example:a", &[
        ("export create tank/db tank/log@one --any-host", "read-only"),
        ("export create tank/db zoo/none --any-host", "in one pool"),
    ]),
    row("change_export", "export add-host tank/db iqn.2026-12.com.example:b", "example:b", &[("export add-host tank/db iqn.2026-12.com.example:b wrong", "wrong")]),
    row("change_export", "export remove-host tank/db iqn.2026-12.com.example:a", "to iqn.2026-12.com.example:b", &[
        ("export remove-host tank/db iqn.2026-12.com.example:a iqn.2026-12.com.example:c", "does not name the host"),
    ]),
    row("change_export", "export add-volume tank/db tank/copy", "tank/copy", &[
        ("export add-volume tank/db tank/copy tank/db", "exported already"),
        ("snapshot delete tank/log@one --yes", "is exported"),
        ("volume delete tank/log --snapshots --yes", "is exported"),
        ("volume move tank/db --to zoo", "shares its export"),
    ]),
    row("change_export", "export remove-volume tank/db tank/copy", "export tank/db, tank/log@one", &[
        ("export remove-volume tank/db tank/copy tank/log", "is not in that export"),
    ]),
    row("change_export", "export set tank/db --tls optional", "to iqn.2026-12.com.example:b", &[("export set tank/db --tls required", "TLS")]),
    row("delete_export", "export delete tank/db", "cut its hosts off", &[("export delete tank/copy", "there is no export")]),
    row("hold_snapshots", "snapshot hold tank/log@one", "hold tank/log@one", &[("snapshot hold tank/log@one tank/log@two", "has no snapshot")]),
    row("unhold_snapshots", "snapshot unhold tank/log@one", "end the hold keep", &[
        ("snapshot unhold tank/log@one --tag audit", "it has keep"),
        ("snapshot delete tank/db@one tank/log@one --yes", "is held"),
        ("volume delete tank/log --snapshots --yes", "is held"),
    ]),
    Run("snapshot send tank/log@one --output stream"),
    row("receive_snapshot", "snapshot receive zoo/restored --input stream", "create the volume zoo/restored", &[
        ("snapshot receive tank/log --input stream", "a full stream makes a new volume"),
        ("snapshot receive zoo/restored --input key", "not a stream"),
    ]),
    row("delete_snapshot", "snapshot delete tank/log@one --yes", "delete the snapshot tank/log@one", &[]),
    row("set_schedule", "snapshot schedule zoo/restored --every 300d --keep 2", "every-300d", &[
        ("snapshot schedule zoo/restored --every 1h --keep 2 --at 02:00", "whole days"),
        ("snapshot schedule zoo/restored --every 1h --keep 0", "keep from 1"),
    ]),
    row("remove_schedule", "snapshot unschedule zoo/restored", "zoo/restored", &[("snapshot unschedule zoo/restored --name hourly", "has no schedule")]),
    Run("snapshot create zoo/restored@two"),
    row("delete_snapshots", "snapshot delete zoo/restored@one zoo/restored@two --yes", "delete the snapshot zoo/restored@two", &[
        ("snapshot delete zoo/restored@one zoo/restored@three --yes", "has no snapshot"),
    ]),
    row("delete_volume", "volume delete tank/db --snapshots --yes", "delete the snapshot tank/db@one", &[("volume delete tank/db --yes", "has snapshots")]),

    // Moves.
    Run("volume create tank/big --size 100MiB --reserve-space"),
    row("move_volumes", "volume move tank/copy --to zoo", "move copy from the pool tank to zoo", &[("volume move tank/copy tank/big --to zoo", "lacks")]),
    during(&["volume move zoo/copy --to tank", "volume move tank/copy --to zoo"], "cancel_move", "volume move zoo/copy --cancel", &[
        ("volume move zoo/copy --cancel", "no volume is being copied"),
    ]),

    // Peers. The node is its own origin.
    row("invite_peer", "peer invite tank/log", "invite a node to cache tank/log", &[("peer invite tank/log tank/none", "has no volume")]),
    Invite("tank/log"),
    row("join_peer", "peer join home TOKEN", "which offers tank/log", &[("peer join home nonsense", "is not a token")]),
    row("create_volume", "volume create zoo/far --origin home:tank/log", "zoo/far, of 16.0 MiB, as a cache", &[
        ("peer join home TOKEN", "has been used"),
        ("volume create zoo/far --origin home:tank/big", "has not been granted"),
    ]),
    row("start_prepopulation", "volume prepopulate zoo/far --length 1MiB --wait", "up to 1.0 MiB", &[("volume prepopulate zoo/far --length 1GiB", "no range inside")]),
    row("cancel_prepopulation", "volume prepopulate zoo/far --cancel", "stop prepopulating", &[("volume prepopulate tank/log --cancel", "is not a remote cache")]),
    Run("volume delete zoo/far --yes"),
    row("create_replica", "replica create zoo/twin --from home:tank/log --wait", "create the replica zoo/twin", &[
        ("replica create zoo/twin --from home:tank/big", "has not been granted"),
        ("replica create zoo/twin --from home:tank/log --every 1s", "from 10s"),
        ("replica create zoo/restored --from home:tank/log", "pass --existing"),
    ]),
    row("change_replica", "replica set zoo/twin --keep 5", "keep 5", &[("replica set zoo/twin --keep 5 --rate-limit 1KiB", "at least 128 KiB")]),
    row("update_replica", "replica update zoo/twin --wait", "update the replica", &[("replica update zoo/restored", "is not a replica")]),
    row("promote_replica", "replica promote zoo/twin", "let hosts write zoo/twin", &[
        ("replica promote zoo/restored", "is not a replica"),
        ("replica reverse zoo/twin --yes", "promote it first"),
        ("volume delete zoo/twin --snapshots --yes", "is a replica"),
    ]),
    row("reverse_replica", "replica reverse zoo/twin --yes --wait", "discard nothing", &[("replica update zoo/twin", "has been promoted")]),
    row("delete_replica", "replica delete zoo/twin", "end the replica zoo/twin", &[("replica delete zoo/restored", "is not a replica")]),
    row("remove_peer", "peer remove home", "remove the peer home", &[("peer remove none", "there is no peer")]),

    // Failover, with no other node.
    Files("f0 f1", 64),
    Run("pool create twain --hdd f0 f1"),
    row("enable_failover", "failover enable twain", "no longer open it", &[("failover enable none", "there is no pool"), ("failover demote twain", "does not fail over")]),
    row("demote_node", "failover demote twain", "hosts wait", &[("failover join f0 f1", "has a pool named twain")]),
    Run("pool release twain"),
    row("join_failover", "failover join f0 f1", "stand by for the pool twain", &[("failover join f0", "f1")]),
    row("promote_node", "failover promote twain", "serve the pool twain", &[("failover promote tank", "does not fail over"), ("failover disable twain", "only stands by")]),
    row("disable_failover", "failover disable twain", "keep the pool twain", &[]),

    // Tokens.
    row("create_token", "token create robot", "create the token robot", &[("token create r/t", "cannot name")]),
    row("create_token", "dashboard", "create the token dashboard-", &[("token create robot", "exists already")]),
    row("delete_token", "token delete robot", "delete the token robot", &[("token delete none", "there is no token")]),
];
