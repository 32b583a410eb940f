//! `tierline replica`.

use std::ops::ControlFlow;

use anyhow::{Context, Result, bail, ensure};
use bytesize::ByteSize;
use serde_json::json;
use tierline_api_types::{
    ChangeReplica, CreateReplica, ReplicaStatus, ReplicaVolume, ReverseReplica, split_volume_name,
};
use tierline_config::{Size, Span};
use tierline_format::protection::Role;

use crate::caution::{Caution, Commands, WithDryRun};
use crate::client::{Client, pool_path, segment};
use crate::schedules::span;
use crate::volumes::in_one_pool;
use crate::{Printer, jobs, terminal};

#[derive(clap::Args)]
pub struct Settings {
    /// How often it is updated [default: 1h]
    #[arg(long, value_name = "TIME")]
    every: Option<Span>,
    /// How many of the snapshots that arrive stay [default: 24]
    #[arg(long, value_name = "COUNT")]
    keep: Option<u32>,
    /// Bytes a second on the link, or 0 for no limit
    #[arg(long, value_name = "SIZE")]
    rate_limit: Option<Size>,
}

impl From<Settings> for ChangeReplica {
    fn from(Settings { every, keep, rate_limit }: Settings) -> Self {
        Self { every_seconds: every.map(|it| it.0.as_secs()), keep, rate_limit: rate_limit.map(|it| it.0) }
    }
}

#[derive(clap::Args)]
pub struct Named {
    /// Any volume of the replica
    #[arg(value_name = "POOL/VOLUME")]
    name: String,
}

impl Named {
    fn path(&self, what: &str) -> Result<String> {
        let (pool, volume) = split_volume_name(&self.name).map_err(anyhow::Error::msg)?;
        Ok(pool_path(pool, &format!("replicas/{}{what}", segment(volume))))
    }
}

#[derive(clap::Args)]
pub struct Wait {
    /// Show progress until any transfer has finished
    #[arg(long)]
    wait: bool,
}

#[derive(clap::Subcommand)]
pub enum Action {
    /// Have new volumes follow those of a peer, all as of one moment
    Create {
        #[arg(value_name = "POOL/VOLUME", required = true)]
        names: Vec<String>,
        /// One for each volume, in the same order
        #[arg(long, value_name = "PEER:POOL/VOLUME", required = true, num_args = 1..)]
        from: Vec<String>,
        #[command(flatten)]
        settings: Settings,
        /// Use volumes that exist. They go back to the last snapshot that they have in common with their origins
        #[arg(long)]
        existing: bool,
        #[command(flatten)]
        wait: Wait,
        #[command(flatten)]
        caution: Caution,
    },
    /// List the replicas, and how far behind they are
    List,
    /// Change its interval, its history or its rate
    Set {
        #[command(flatten)]
        named: Named,
        #[command(flatten)]
        settings: Settings,
    },
    /// Begin a transfer now
    Update {
        #[command(flatten)]
        named: Named,
        #[command(flatten)]
        wait: Wait,
    },
    /// Stop following, and let hosts write the volumes
    Promote {
        #[command(flatten)]
        named: Named,
        #[command(flatten)]
        wait: Wait,
    },
    /// Have the other end follow the one that was promoted. It says first what that discards
    Reverse {
        #[command(flatten)]
        named: Named,
        /// Even if hosts are connected to the end that is to follow
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        wait: Wait,
        #[command(flatten)]
        caution: Caution,
    },
    /// End a replica. Its volumes and snapshots stay
    Delete {
        #[command(flatten)]
        named: Named,
    },
}

pub(super) type Command = WithDryRun<Action>;

impl Commands for Action {
    const INQUIRIES: &[&str] = &["list"];

    fn run(self, client: &Client, printer: Printer) -> Result<()> {
        let (replica, wait) = match self {
            Self::Create { names, from, settings, existing, wait, caution } => {
                let (pool, own) = in_one_pool(&names, "the volumes of a replica")?;
                let (peer, volumes) = pair_up(own, &from)?;
                let client = if existing { caution.destroying(client) } else { client.clone() };
                let request = CreateReplica { peer, volumes, settings: settings.into(), existing };
                (client.post(&pool_path(pool, "replicas"), &request)?, wait)
            }
            Self::List => return printer.print(&list(client)?, |replicas| table(replicas)),
            Self::Set { named, settings } => {
                (client.patch(&named.path("")?, &ChangeReplica::from(settings))?, Wait { wait: false })
            }
            Self::Update { named, wait } => (client.post(&named.path("/update")?, &())?, wait),
            Self::Promote { named, wait } => (client.post(&named.path("/promotion")?, &())?, wait),
            Self::Reverse { named, force, wait, caution } => {
                (caution.destroying(client).post(&named.path("/reversal")?, &ReverseReplica { force })?, wait)
            }
            Self::Delete { named } => {
                client.delete::<()>(&named.path("")?)?;
                return printer.print(&json!({ "deleted": named.name }), |_| {
                    format!(
                        "{} is no longer part of a replica. Its snapshots stay, at both ends.",
                        named.name
                    )
                });
            }
        };
        let replica = if wait.wait { await_transfer(client, &replica)? } else { replica };
        printer.print(&replica, |replica| table(std::slice::from_ref(replica)))
    }
}

/// Returns the peer too.
fn pair_up(names: Vec<String>, origins: &[String]) -> Result<(String, Vec<ReplicaVolume>)> {
    ensure!(names.len() == origins.len(), "give --from one origin for each volume");
    let (peer, _) = origins[0].split_once(':').context("write an origin as PEER:POOL/VOLUME")?;
    let pair = |(name, origin): (String, &String)| {
        let remote = origin.strip_prefix(peer).and_then(|rest| rest.strip_prefix(':'));
        Ok(ReplicaVolume {
            name,
            remote: remote.context("the origins of a replica must be of one peer")?.into(),
        })
    };
    Ok((peer.into(), names.into_iter().zip(origins).map(pair).collect::<Result<_>>()?))
}

fn list(client: &Client) -> Result<Vec<ReplicaStatus>> {
    client.get("replicas")
}

fn await_transfer(client: &Client, replica: &ReplicaStatus) -> Result<ReplicaStatus> {
    jobs::show(|| {
        let now = list(client)?.into_iter().find(|it| it.uuid == replica.uuid && it.pool == replica.pool);
        let now = now.context("the replica has been deleted, or its pool is not open")?;
        if now.updating {
            let words = format!(
                "{} transferred",
                ByteSize(now.transferred_bytes.saturating_sub(replica.transferred_bytes))
            );
            return Ok(ControlFlow::Continue((now.done_bytes, now.total_bytes, words)));
        } else if let Some(error) = &now.error {
            bail!("{error}; the daemon keeps trying, and `tierline replica list` shows how far it is");
        }
        ensure!(now.role == replica.role, "the replica was promoted before the transfer had finished");
        Ok(ControlFlow::Break(now))
    })
}

pub fn table(replicas: &[ReplicaStatus]) -> String {
    let row = |it: &ReplicaStatus| {
        let state = match (&it.error, it.total_bytes) {
            _ if it.role == Role::Promoted => "not copying".into(),
            (_, total @ 1..) => {
                format!("transferring, {}%", u128::from(it.done_bytes) * 100 / u128::from(total))
            }
            (Some(error), _) => format!("failed: {error}"),
            _ if it.updating => "connecting".into(),
            _ => "idle".into(),
        };
        let limit = Some(it.settings.rate_limit).filter(|limit| *limit > 0);
        vec![
            Vec::from_iter(it.volumes.iter().map(|volume| format!("{}/{}", it.pool, volume.name))).join(" "),
            terminal::word(&it.role),
            Vec::from_iter(it.volumes.iter().map(|volume| format!("{}:{}", it.peer, volume.remote)))
                .join(" "),
            span(it.settings.every_seconds),
            it.settings.keep.to_string(),
            limit.map_or("-".into(), |limit| format!("{}/s", ByteSize(limit))),
            it.lag_seconds.map_or("-".into(), span),
            state,
        ]
    };
    let heads = ["VOLUMES", "ROLE", "OTHER END", "EVERY", "KEEP", "LIMIT", "LAG", "STATE"];
    terminal::listing(&heads, replicas.iter().map(row), "replica")
}
