//! `tierline peer`.

use std::path::Path;

use anyhow::Result;
use serde_json::json;
use tierline_config::Span;
use tierline_policies::access::Secret;

use crate::caution::{Commands, WithDryRun};
use crate::client::{Client, segment};
use crate::{Printer, remote_caches, secret, terminal};
use tierline_api_types::{Invitation, Invite, Join, Links, PeerStatus};

#[derive(clap::Subcommand)]
pub enum Action {
    /// At the origin: print a token that lets one node cache or replicate these volumes or snapshots
    Invite {
        #[arg(value_name = "POOL/VOLUME", required = true)]
        volumes: Vec<String>,
        /// Its caches cannot write, and its replicas cannot be reversed
        #[arg(long)]
        read_only: bool,
        /// How long the token can be used [default: 1h]
        #[arg(long, value_name = "TIME")]
        expires: Option<Span>,
        /// What to call the node that joins [default: its host name]
        #[arg(long)]
        name: Option<String>,
        /// Where it can reach this node; may be repeated [default: what `serve --peer` names]
        #[arg(long, value_name = "HOST:PORT")]
        address: Vec<String>,
    },
    /// At the remote site: pair with the node that made a token
    Join {
        /// What to call that node
        name: String,
        /// - reads it from standard input, which keeps it off the command line
        token: String,
        /// Where to reach it; may be repeated [default: what the token says]
        #[arg(long, value_name = "HOST:PORT")]
        address: Vec<String>,
    },
    /// Show the peers, and each link
    #[command(visible_alias = "list")]
    Status,
    /// Unpair a node, and end its links
    Remove {
        name: String,
        /// Only take this volume away from it
        #[arg(long, value_name = "POOL/VOLUME")]
        volume: Option<String>,
        /// Only forget this cache of it, which was deleted while its link was down
        #[arg(long, value_name = "POOL/VOLUME", conflicts_with = "volume")]
        cache: Option<String>,
    },
}

pub(super) type Command = WithDryRun<Action>;

impl Commands for Action {
    const INQUIRIES: &[&str] = &["status"];

    fn run(self, client: &Client, printer: Printer) -> Result<()> {
        match self {
            Self::Invite { volumes, read_only, expires, name, address } => {
                let expires_in_seconds = expires.map(|span| span.0.as_secs());
                let request = Invite { volumes, read_only, name, addresses: address, expires_in_seconds };
                printer.print(&client.post("invitations", &request)?, |it: &Invitation| it.token.clone())
            }
            Self::Join { name, token, address } => {
                let token = if token == "-" { secret::read(Path::new("-"))? } else { Secret::new(&token) };
                printer.print(
                    &client.post("peers", &Join { name, token, addresses: address })?,
                    |peer: &PeerStatus| {
                        format!("Paired with {}, which offers {}.", peer.name, peer.offers.join(", "))
                    },
                )
            }
            Self::Status => printer.print(&client.status()?.links, status),
            Self::Remove { name, cache: Some(cache), .. } => {
                client.delete::<()>(&format!("peers/{}?cache={}", segment(&name), segment(&cache)))?;
                printer.print(&json!({ "removed": name, "cache": cache }), |_| {
                    format!("Forgot the cache {cache} of {name}.")
                })
            }
            Self::Remove { name, volume, .. } => {
                let query =
                    volume.as_ref().map(|volume| format!("?volume={}", segment(volume))).unwrap_or_default();
                client.delete::<()>(&format!("peers/{}{query}", segment(&name)))?;
                printer.print(&json!({ "removed": name, "volume": volume }), |_| match &volume {
                    Some(volume) => format!("The peer {name} may no longer cache {volume}."),
                    None => format!("Removed the peer {name}."),
                })
            }
        }
    }
}

fn status(links: &Links) -> String {
    let rows = links.peers.iter().map(|peer| {
        let grants = peer
            .may_cache
            .iter()
            .map(|it| format!("{}{}", it.volume, if it.read_only { " (read-only)" } else { "" }));
        let (role, address) = if peer.addresses.is_empty() {
            ("cache", "-".into())
        } else {
            ("origin", peer.addresses.join(" "))
        };
        vec![
            peer.name.clone(),
            role.into(),
            address,
            Vec::from_iter(grants.chain(peer.offers.clone())).join(", "),
        ]
    });
    let peers = if links.peers.is_empty() {
        "No peers. `tierline peer invite` or `join` makes one.\n".into()
    } else {
        terminal::table(&["PEER", "ROLE", "ADDRESS", "VOLUMES"], rows)
    };
    Vec::from_iter([peers].into_iter().chain(remote_caches::tables(links))).join("\n")
}
