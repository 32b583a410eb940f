//! Pairing with other nodes, and parting from them.

use crate::now;
use std::net::SocketAddr;
use std::sync::Arc;

use tierline_api_types::{Invitation, Invite, Join, PeerStatus, RemovePeer, split_volume_name};
use tierline_format::protection::Hold;
use tierline_format::{Catalog, Error};
use tierline_link::Token;
use tierline_policies::remote::LinkState;
use tierline_pool::backup::holds;
use tierline_pool::check_name;
use tierline_remote::wire::{Answer, Greeting};
use tierline_system::machine::host_name;

use crate::manager::Manager;
use crate::peers::{Grant, origin};
use crate::peers::{INVITATION_SECONDS_MAX, OriginNode};
use crate::run::{Halt, Run};
use crate::status::links::{self, of_origin};

const INVITATION_SECONDS_DEFAULT: u64 = 3600;
const ADDRESSES_MAX: usize = 16;

fn check_addresses(addresses: &[String]) -> Result<(), Error> {
    let is_sound = |address: &&String| {
        let has_port = address
            .rsplit_once(':')
            .is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok());
        has_port && address.len() < 300 && address.bytes().all(|byte| byte.is_ascii_graphic())
    };
    match addresses.iter().find(|address| !is_sound(address)) {
        Some(_) => Err(Error::Invalid("write an address as HOST:PORT".into())),
        None if addresses.len() > ADDRESSES_MAX => {
            Err(Error::Invalid(format!("a peer has at most {ADDRESSES_MAX} addresses")))
        }
        None => Ok(()),
    }
}

/// The other node would not learn of the change.
fn check_not_standing_by(manager: &Manager) -> Result<(), Error> {
    let refusal =
        || Error::Conflict("this node only stands by; change the peers of a pair on its active node".into());
    (!manager.pools.only_stands_by(|pool| pool.catalog.failover.is_some())).then_some(()).ok_or_else(refusal)
}

pub async fn invite(manager: &Manager, run: Run, request: Invite) -> Result<Invitation, Halt> {
    check_not_standing_by(manager)?;
    let Invite { volumes, read_only, name, mut addresses, expires_in_seconds } = request;
    let seconds = expires_in_seconds.unwrap_or(INVITATION_SECONDS_DEFAULT);
    if manager.info.peer.is_empty() {
        return Err(Error::Conflict(
            "this node does not listen for peers; start it with `--peer ADDR`".into(),
        )
        .into());
    } else if volumes.is_empty() || !(1..=INVITATION_SECONDS_MAX).contains(&seconds) {
        return Err(Error::Invalid(
            "an invitation names a volume, and lasts from 1 second to 30 days".into(),
        )
        .into());
    } else if addresses.is_empty() {
        let reachable = |at: &SocketAddr| {
            if at.ip().is_unspecified() { format!("{}:{}", host_name(), at.port()) } else { at.to_string() }
        };
        addresses = manager.info.peer.iter().chain(&manager.info.failover_partner).map(reachable).collect();
    }
    check_addresses(&addresses)?;
    let mut grants = Vec::<Grant>::new();
    for name in volumes {
        let (pool, own_name) = split_volume_name(&name).map_err(Error::Invalid)?;
        let catalog = &manager.pools.get(pool)?.view()?.catalog;
        let volume = catalog.unit(catalog.id_of(own_name)?).filter(|volume| volume.origin.is_none());
        let volume = volume.ok_or_else(|| {
            Error::Conflict(format!("{name} is a remote cache itself; invite at its origin"))
        })?;
        grants.retain(|grant| grant.uuid != volume.uuid);
        grants.push(Grant { uuid: volume.uuid, read_only: read_only || name.contains('@'), name });
    }
    let (names, now) = (Vec::from_iter(grants.iter().map(|grant| &*grant.name)).join(", "), now());
    let secret = manager.peers.change(&manager.state_dir, |book| {
        let secret = book.invite(name, grants, now, seconds)?;
        run.commit(format!("invite a node to cache {names}")).map(|()| secret)
    })?;
    tracing::info!(event = "peer.invited", "invited a node to cache {names}");
    Ok(Invitation {
        token: Token { key: manager.peers.key(), secret, addresses }.encode(),
        expires: now + seconds,
    })
}

pub async fn join(
    manager: &Manager,
    run: Run,
    Join { name, token, addresses }: Join,
) -> Result<PeerStatus, Halt> {
    let damaged = || {
        Error::Invalid(
            "that is not a token, or not all of one; copy it again from `tierline peer invite`".into(),
        )
    };
    let token = Token::decode(token.reveal()).ok_or_else(damaged)?;
    check_name("peer", &name).and(check_not_standing_by(manager))?;
    let addresses = if addresses.is_empty() { token.addresses.clone() } else { addresses };
    check_addresses(&addresses)?;
    if manager.peers.book().origins.get(&name).is_some_and(|old| old.key != token.key) {
        return Err(Error::Conflict(format!(
            "{name} is another node; choose another name, or remove that peer first"
        ))
        .into());
    }
    let mut origin = OriginNode { key: token.key, addresses, volumes: Vec::new() };
    let offers = async |greeting| match manager.peers.ask_node(&name, &origin, &greeting).await? {
        (Answer::Joined(volumes), _) => Ok(volumes),
        _ => Err(Error::Conflict(format!("{name} gives an answer that is not understood"))),
    };
    let would = match offers(Greeting::Describe { name: token.trial() }).await {
        Ok(volumes) => format!("pair with {name}, which offers {}", volumes.join(", ")),
        // It has taken the trial for a volume's name.
        Err(error) if error.to_string().ends_with("run `tierline peer invite` at the origin") => {
            format!("pair with {name} if the token is still good, which that node is too old to say")
        }
        Err(error) => return Err(error.into()),
    };
    // The origin must not come to know a key that a restart would lose.
    manager.peers.change(&manager.state_dir, |_| run.commit(would))?;
    origin.volumes = offers(Greeting::Join { secret: token.secret, name: host_name() }).await?;
    manager.peers.change(&manager.state_dir, |book| {
        Ok::<_, Error>(book.origins.insert(name.clone(), origin.clone()))
    })?;
    tracing::info!(event = "peer.joined", "paired with {name}, whose volumes this node may cache");
    Ok(of_origin(&name, &origin))
}

/// Its links end at once. Its caches of this node's volumes are forgotten as their leases run out.
async fn remove_peer(
    manager: Arc<Manager>,
    run: Run,
    name: String,
    volume: Option<String>,
) -> Result<(), Halt> {
    // A crash may have come between a renaming and the book.
    if run == Run::Real && volume.is_some() {
        super::naming::rename_grants(&manager)?;
    }
    let is_meant = |peer: &str, of: &str| peer == name && volume.as_ref().is_none_or(|volume| volume == of);
    let caches = origin::subscribers(&manager.pools, |of, cache| is_meant(&cache.peer, of));
    let what = volume.as_ref().map(|volume| format!("{volume} from ")).unwrap_or_default();
    manager.peers.change(&manager.state_dir, |book| {
        if !book.remove(&name, volume.as_deref()) && caches.is_empty() {
            let what =
                volume.as_ref().map(|volume| format!(" that may cache {volume:?}")).unwrap_or_default();
            return Err(Error::NotFound(format!(
                "there is no peer {name:?}{what}; see `tierline peer status`"
            ))
            .into());
        }
        run.commit(format!("remove {what}the peer {name}, and end the links that this allows"))
    })?;
    tracing::info!(event = "peer.removed", "removed {what}the peer {name}");
    origin::release_holds(&manager, move |catalog, hold| {
        let snapshot = catalog.snapshot(hold.snapshot);
        let names = snapshot.iter().flat_map(|it| [it.id, it.volume]).filter_map(|id| catalog.unit(id));
        let mut names = names.map(|unit| format!("{}/{}", catalog.name, unit.name));
        hold.user.as_ref().is_some_and(|it| it.peer == name)
            && volume.as_ref().is_none_or(|it| names.any(|own| own == *it))
    })
    .await;
    origin::forget_subscribers(manager, caches).await;
    Ok(())
}

/// For a cache that was deleted while its link was down. The peer keeps its rights, and its other caches.
async fn forget_cache(manager: Arc<Manager>, run: Run, peer: String, cache: String) -> Result<(), Halt> {
    let links = links::observe(&manager, &manager.pools.open()).await;
    let connected = links.cached_elsewhere.iter().filter(|it| it.status.state == LinkState::Connected);
    let connected =
        Vec::from_iter(connected.filter(|it| it.peer == peer && it.cache == cache).map(|it| it.uuid));
    let caches = origin::subscribers(&manager.pools, |_, it| {
        it.peer == peer && it.name == cache && !connected.contains(&it.uuid)
    });
    let (tag, is_in_use) = (holds::cache_tag(&peer, &cache), !connected.is_empty());
    let is_left = move |_: &Catalog, it: &Hold| {
        it.tag == tag && it.user.as_ref().is_some_and(|it| !connected.contains(&it.uuid))
    };
    let has_hold = manager
        .pools
        .has_open(|it| it.catalog.protection.holds.iter().any(|hold| is_left(&it.catalog, hold)));
    if caches.is_empty() && !has_hold {
        return Err(match is_in_use {
            true => Error::Conflict(format!("{cache} is connected; delete it on {peer}")),
            false => Error::NotFound(format!(
                "the peer {peer:?} has no cache {cache:?}; see `tierline peer status`"
            )),
        }
        .into());
    }
    run.commit(format!("forget the cache {cache} of the peer {peer}"))?;
    tracing::info!(event = "peer.removed", "forgot the cache {cache} of the peer {peer}");
    origin::release_holds(&manager, is_left).await;
    origin::forget_subscribers(manager, caches).await;
    Ok(())
}

pub async fn remove(manager: Arc<Manager>, run: Run, name: String, request: RemovePeer) -> Result<(), Halt> {
    check_not_standing_by(&manager)?;
    match request {
        RemovePeer { volume, cache: None } => remove_peer(manager, run, name, volume).await,
        RemovePeer { volume: None, cache: Some(cache) } => forget_cache(manager, run, name, cache).await,
        _ => Err(Error::invalid("name a volume or a cache, and not both").into()),
    }
}
