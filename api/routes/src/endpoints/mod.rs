//! Every operation of the API.

use std::future::ready;
use tierline_control::commands::{
    analysis, cache, encryption, exports, failover, jobs, moves, naming, node_cache, peers, pools, raid,
    remote_caches, replicas, schedules, shared_ssds, snapshots, streams, takeover, tiering, volumes,
};
use tierline_control::status;
use tierline_pool::jobs::report::JobType;

use axum::http::Method;
use tierline_pool::Control;

use self::lookups::{one, part};
use crate::endpoint::{Context, Endpoint, Input, Nothing};
use tierline_api_types::*;

macro_rules! inputs {
    ($($type:ty $(: $is_terse:literal)?,)*) => {$(
        impl Input for $type {
            $(const IS_TERSE: bool = $is_terse;)?
        }
    )*};
}

inputs! {
    Nothing, ListEvents, CreatePool, OpenPool, ChangePool, AddGroup, RemoveGroup, AddSpares, NameDevices, ReplaceDevice,
    ScheduleScrubs, ChangeCacheDevices, StartAnalysis, CreateNodeCache, ChangeNodeCache, AddSharedSsdsAtLevel, AssignUnits,
    ReleaseUnitsAtLevel, CreateVolume, ChangeVolume, CloneVolume, MoveVolumes, CreateSnapshots, ChangeTiering, Control,
    CreateExport, ChangeExport, Invite, Join, RemovePeer, Prepopulate, CreateToken,
    CheckPool, SurveyDevices, GiveKey, SetSchedule, RemoveSchedule, HoldSnapshots, DeleteSnapshots, ListChanges, CreateReplica,
    ChangeReplica, ReverseReplica, JoinFailover, Selection, Rename, ChangeAnnotation, DeleteExport,
    DestroyPool: true,
    DeleteVolume: true,
    DeleteSnapshot: true,
    RollBack: true,
}

/// Each is its method, path, name and summary, and then what it does with the path's names and its input.
/// One that changes something takes `node.run`, and fails with a `Halt`.
macro_rules! table {
    ($node:ident; $($group:literal {$(
        $method:ident $path:literal $name:ident $summary:literal, [$($part:ident),*] $($input:ident)? => $work:expr;
    )*})*) => {
        vec![$($(Endpoint::new(
            (Method::$method, $path),
            [$group, stringify!($name), $summary],
            |#[allow(unused_variables)] $node: Context, [$($part),*], table!(@input $($input)?)| async move { table!(@answer $method $work.await) },
        ),)*)*]
    };
    (@answer GET $answer:expr) => { std::convert::identity::<Result<_, tierline_format::Error>>($answer) };
    (@answer $method:ident $answer:expr) => { $answer };
    (@input $input:ident) => { $input };
    (@input) => { Nothing {} };
}

mod lookups;
mod node;

pub fn all() -> Vec<Endpoint> {
    node::endpoints().into_iter().chain(of_objects()).collect()
}

fn of_objects() -> Vec<Endpoint> {
    table! { node;
        "pools" {
            GET "/pools" list_pools "The pools, with their devices and jobs", [] => part(&node, |it| it.pools);
            POST "/pools" create_pool "Format devices as a new pool", [] body => pools::create_pool(&node.manager, node.run, body);
            GET "/pools/{pool}" get_pool "One pool", [pool] => lookups::pool(&node, &pool);
            PATCH "/pools/{pool}" change_pool "Change a pool's settings", [pool] body => pools::change_pool(&node, node.run, pool, body);
            DELETE "/pools/{pool}" destroy_pool "Erase a pool's labels", [pool] query => pools::destroy_pool(&node, node.run, pool, query);
            POST "/pool-openings" open_pool "Open an existing pool", [] body => pools::open_pool(&node.manager, node.run, body);
            POST "/pool-checks" check_pool "Verify a closed pool's metadata", [] body => takeover::check_pool(&node, body);
            POST "/pools/{pool}/release" release_pool "Close a pool, for another node", [pool] => takeover::release_pool(&node, node.run, pool);
            POST "/pools/{pool}/unlock" unlock_pool "Give an encrypted pool its key", [pool] body
                => encryption::unlock_pool(&node, node.run, pool, body);
            POST "/pools/{pool}/key" change_key "Change an encrypted pool's key", [pool] body => encryption::change_key(&node, node.run, pool, body);
            POST "/pools/{pool}/scrub" start_scrub "Verify and repair every block", [pool] => raid::scrub(&node, node.run, pool);
            DELETE "/pools/{pool}/scrub" cancel_scrub "Stop a scrub", [pool] => jobs::cancel(&node, node.run, pool, JobType::Scrub, String::new());
            PATCH "/pools/{pool}/scrub" schedule_scrubs "Set how often a pool is scrubbed", [pool] body
                => raid::schedule_scrubs(&node, node.run, pool, body);
            POST "/pools/{pool}/tidy" start_tidy "Put the volumes' blocks back in order", [pool] => raid::tidy(&node, node.run, pool);
            DELETE "/pools/{pool}/tidy" cancel_tidy "Stop tidying", [pool] => jobs::cancel(&node, node.run, pool, JobType::Tidy, String::new());
            PATCH "/pools/{pool}/tiering" change_tiering "Set when and how fast slices move", [pool] body
                => tiering::change_tiering(&node, node.run, pool, body);
            POST "/pools/{pool}/relocation" control_relocation "Start, stop, pause or resume relocation", [pool] body
                => tiering::control_relocation(&node, node.run, pool, body);
        }
        "failover" {
            GET "/failover" list_failover "The pools that fail over, and this node's role for each", []
                => async { Ok(status::failover::of_pools(&node).await) };
            POST "/failover" join_failover "Stand by for a pool that the other node of a pair has", [] body => failover::join(&node.manager, node.run, body);
            GET "/pools/{pool}/failover" get_failover "This node's role for one pool", [pool] => failover::status_of(&node, &pool);
            POST "/pools/{pool}/failover" enable_failover "Let a pool fail over", [pool] => failover::enable(&node, node.run, pool);
            DELETE "/pools/{pool}/failover" disable_failover "Keep a pool on this node", [pool] => failover::disable(&node, node.run, pool);
            POST "/pools/{pool}/failover/promotion" promote_node "Serve a pool from this node", [pool] => failover::promote(&node.manager, node.run, pool);
            POST "/pools/{pool}/failover/demotion" demote_node "Close a pool, and stand by for it", [pool] => failover::demote(&node, node.run, pool);
        }
        "devices" {
            POST "/device-surveys" survey_devices "Say what formatting devices would erase, or why it is refused", [] body
                => raid::survey_devices(&node, body);
            POST "/pools/{pool}/groups" add_group "Add a RAID group", [pool] body => raid::add_group(&node, node.run, pool, body);
            POST "/pools/{pool}/group-removal" remove_group "Empty a RAID group, and take it out", [pool] body
                => raid::remove_group(&node, node.run, pool, body);
            DELETE "/pools/{pool}/group-removal" cancel_group_removal "Keep the group that is being removed", [pool]
                => jobs::cancel(&node, node.run, pool, JobType::GroupRemoval, String::new());
            POST "/pools/{pool}/spares" add_spares "Add hot spares", [pool] body => raid::add_spares(&node, node.run, pool, body);
            POST "/pools/{pool}/spare-removals" remove_spares "Take spares out", [pool] body => raid::remove_spares(&node, node.run, pool, body);
            POST "/pools/{pool}/replacements" replace_device "Rebuild a device onto another", [pool] body
                => raid::replace_device(&node, node.run, pool, body);
            POST "/pools/{pool}/failures" fail_devices "Stop using devices", [pool] body => raid::fail_devices(&node, node.run, pool, body);
        }
        "caches" {
            POST "/pools/{pool}/cache-change" change_cache "Add or remove a pool's SSDs", [pool] body
                => cache::change_cache_devices(&node, node.run, pool, body);
            DELETE "/pools/{pool}/cache-change" cancel_cache_change "Stop adding or removing SSDs", [pool]
                => jobs::cancel(&node, node.run, pool, JobType::CacheChange, String::new());
            POST "/pools/{pool}/analysis" start_analysis "Begin to size a cache for a pool's traffic", [pool] body
                => analysis::start_analysis(&node, node.run, pool, body);
            GET "/pools/{pool}/analysis" get_analysis "What caches of several sizes would do", [pool]
                => analysis::show_analysis(&node, pool);
            DELETE "/pools/{pool}/analysis" stop_analysis "Report a last time, and stop", [pool] => analysis::stop_analysis(&node, node.run, pool);
            GET "/node-cache" get_node_cache "The node's read cache, or null", [] => part(&node, |it| it.node_cache);
            POST "/node-cache" add_node_cache "Format SSDs as the node's read cache", [] body => node_cache::add_node_cache(&node, node.run, body);
            PATCH "/node-cache" change_node_cache "Change what it admits", [] body => node_cache::change_node_cache(&node, node.run, body);
            DELETE "/node-cache" remove_node_cache "Stop using it", [] => node_cache::remove_node_cache(&node, node.run);
            GET "/shared-ssds" list_shared_ssds "The sets of shared SSDs", [] => shared_ssds::list_shared_ssds(&node);
            POST "/shared-ssds/{set}/devices" add_shared_ssds "Make a set, or add to it", [set] body
                => shared_ssds::add_shared_ssds(&node, node.run, &set, body);
            POST "/shared-ssds/{set}/removals" remove_shared_ssds "Take SSDs out of a set", [set] body
                => shared_ssds::remove_shared_ssds(&node, node.run, &set, body);
            POST "/shared-ssds/{set}/assignments" assign_units "Give a pool units", [set] body => shared_ssds::assign_units(&node, node.run, &set, body);
            POST "/shared-ssds/{set}/releases" release_units "Free a pool's units", [set] body => shared_ssds::release_units(&node, node.run, &set, body);
        }
        "volumes" {
            GET "/pools/{pool}/volumes" list_volumes "A pool's volumes", [pool] query => lookups::volumes(&node, &pool, query);
            POST "/pools/{pool}/volumes" create_volume "Create a volume or a remote cache", [pool] body
                => volumes::create_volume(&node, node.run, pool, body);
            GET "/pools/{pool}/volumes/{volume}" get_volume "One volume", [pool, name] => lookups::volume(&node, &pool, &name);
            POST "/pools/{pool}/volumes/{volume}/rename" rename_volume "Rename a volume, while hosts use it", [pool, name] body
                => naming::rename_volume(&node, node.run, pool, name, body);
            PATCH "/pools/{pool}/volumes/{volume}" change_volume "Grow a volume, or change its settings", [pool, name] body
                => volumes::change_volume(&node, node.run, pool, name, body);
            DELETE "/pools/{pool}/volumes/{volume}" delete_volume "Delete a volume and its data", [pool, name] query
                => volumes::delete_volume(&node, node.run, pool, name, query);
            POST "/pools/{pool}/move" move_volumes "Move volumes to another pool", [pool] body => moves::move_volumes(&node, node.run, pool, body);
            DELETE "/pools/{pool}/move" cancel_move "Leave them where they are", [pool] => jobs::cancel(&node, node.run, pool, JobType::VolumeMove, String::new());
        }
        "snapshots" {
            GET "/pools/{pool}/snapshots" list_snapshots "A pool's snapshots, oldest first", [pool] query
                => lookups::snapshots(&node, &pool, query);
            GET "/pools/{pool}/snapshots/{snapshot}" get_snapshot "One snapshot, as VOLUME@SNAPSHOT", [pool, name]
                => lookups::snapshot(&node, &pool, &name);
            PATCH "/pools/{pool}/snapshots/{snapshot}" change_snapshot "Change its labels or its comment", [pool, name] body
                => naming::change_snapshot(&node, node.run, pool, name, body);
            POST "/pools/{pool}/snapshots/{snapshot}/rename" rename_snapshot "Rename a snapshot", [pool, name] body
                => naming::rename_snapshot(&node, node.run, pool, name, body);
            POST "/pools/{pool}/snapshots" create_snapshots "Take snapshots at one moment", [pool] body
                => snapshots::create_snapshots(&node, node.run, pool, body);
            DELETE "/pools/{pool}/snapshots/{snapshot}" delete_snapshot "Delete VOLUME@SNAPSHOT", [pool, name] query
                => { let DeleteSnapshot { idempotent, .. } = query; snapshots::delete_snapshots(&node, node.run, pool, DeleteSnapshots { names: vec![name], idempotent }) };
            POST "/pools/{pool}/snapshot-deletions" delete_snapshots "Delete several snapshots, or none", [pool] body
                => snapshots::delete_snapshots(&node, node.run, pool, body);
            GET "/pools/{pool}/snapshots/{snapshot}/changes" list_changes "A page of the blocks that differ from another snapshot's", [pool, name] query
                => streams::list_changes(&node, &pool, name, query);
            POST "/pools/{pool}/holds" hold_snapshots "Keep snapshots from being deleted", [pool] body => snapshots::hold(&node, node.run, pool, body, true);
            POST "/pools/{pool}/hold-removals" unhold_snapshots "End holds", [pool] body => snapshots::hold(&node, node.run, pool, body, false);
            GET "/pools/{pool}/schedules" list_schedules "A pool's schedules", [pool] => lookups::schedules(&node, &pool);
            POST "/pools/{pool}/schedules" set_schedule "Add a schedule of snapshots, or change it", [pool] body
                => schedules::set(&node, node.run, pool, body);
            POST "/pools/{pool}/schedule-removals" remove_schedule "Take volumes out of a schedule", [pool] body
                => schedules::remove(&node, node.run, pool, body);
            POST "/pools/{pool}/clones" clone_volume "Make a volume of a snapshot, or of another volume", [pool] body => snapshots::clone_volume(&node, node.run, pool, body);
            POST "/pools/{pool}/rollbacks" roll_back "Make a volume as its snapshot is", [pool] body => snapshots::roll_back(&node, node.run, pool, body);
        }
        "replicas" {
            GET "/replicas" list_replicas "The replicas of the open pools", [] => ready(Ok(status::replicas(&node)));
            POST "/pools/{pool}/replicas" create_replica "Have volumes follow those of a peer", [pool] body
                => replicas::create(&node.manager, node.run, pool, body);
            GET "/pools/{pool}/replicas/{volume}" get_replica "One replica, by any of its volumes", [pool, name]
                => ready(one(status::replicas(&node), format!("replica {name:?} in {pool:?}"), |it| it.pool == pool && it.volumes.iter().any(|it| it.name == name)));
            PATCH "/pools/{pool}/replicas/{volume}" change_replica "Change its interval, history or rate", [pool, name] body
                => replicas::change(&node, node.run, pool, name, body);
            DELETE "/pools/{pool}/replicas/{volume}" delete_replica "End a replica, and keep its volumes", [pool, name]
                => replicas::delete(&node, node.run, pool, name);
            POST "/pools/{pool}/replicas/{volume}/update" update_replica "Begin a transfer now", [pool, name]
                => replicas::update(&node, node.run, pool, name);
            POST "/pools/{pool}/replicas/{volume}/promotion" promote_replica "Let hosts write the copy", [pool, name]
                => replicas::promote(&node, node.run, pool, name);
            POST "/pools/{pool}/replicas/{volume}/reversal" reverse_replica "Have the other end follow the one that was promoted", [pool, name] body
                => replicas::reverse(&node.manager, node.run, pool, name, body);
        }
        "exports" {
            GET "/exports" list_exports "The exports, with the hosts that are connected", [] query => lookups::exports(&node, query);
            POST "/exports" create_export "Offer volumes to hosts", [] body => exports::create_export(&node, node.run, body);
            GET "/exports/{export}" get_export "One export, by its NQN, its IQN or one of its volumes", [name] => lookups::export(&node, &name);
            PATCH "/exports/{export}" change_export "Change its hosts and volumes", [name] body
                => exports::change_export(&node, node.run, node.caller.scope.clone(), name, body);
            DELETE "/exports/{export}" delete_export "Delete an export, and cut its hosts off", [name] query
                => exports::delete_export(&node, node.run, node.caller.scope.clone(), name, query);
        }
        "peers" {
            GET "/peers" list_peers "The peers, and each link", [] => part(&node, |it| it.links);
            POST "/invitations" invite_peer "Make a token that lets one node cache volumes", [] body => peers::invite(&node, node.run, body);
            POST "/peers" join_peer "Pair with the node that made a token", [] body => peers::join(&node, node.run, body);
            GET "/peers/{peer}" get_peer "One peer: as an origin, as a node that caches, or as both", [name]
                => lookups::peer(&node, &name);
            DELETE "/peers/{peer}" remove_peer "Unpair a node, take a volume from it, or forget one of its caches", [name] query
                => peers::remove(node.manager, node.run, name, query);
            POST "/pools/{pool}/volumes/{volume}/prepopulation" start_prepopulation "Fetch a remote cache's data", [pool, name] body
                => remote_caches::prepopulate(&node, node.run, pool, name, body);
            DELETE "/pools/{pool}/volumes/{volume}/prepopulation" cancel_prepopulation "Stop fetching it", [pool, name]
                => jobs::cancel(&node, node.run, pool, JobType::Prepopulation, name);
        }
        "tokens" {
            GET "/caller" get_caller "Whose request this is", [] => ready(Ok(node.caller));
            GET "/tokens" list_tokens "The tokens, without their secrets", [] => ready(Ok(node.tokens.list()));
            POST "/tokens" create_token "Create a token", [] body => ready(node.tokens.create(node.run, &node.state_dir, body));
            GET "/tokens/{token}" get_token "One token, by its name", [name]
                => ready(one(node.tokens.list(), format!("token {name:?}"), |it| it.name == name));
            DELETE "/tokens/{token}" delete_token "Delete a token, by its name", [name]
                => ready(node.tokens.delete(node.run, &node.state_dir, &name));
        }
    }
}
