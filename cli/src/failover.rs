//! `tierline failover`.

use std::path::PathBuf;

use anyhow::Result;
use serde_json::json;
use tierline_api_types::{FailoverStatus, JoinFailover};
use tierline_config::DeviceSpec;

use crate::caution::{Commands, WithDryRun};
use crate::client::{Client, NoDaemon, pool_path};
use crate::{Printer, keys, pools, terminal};

#[derive(clap::Subcommand)]
pub enum Action {
    /// Let a pool that is open here fail over. No node opens it unasked from then on
    Enable { pool: String },
    /// Stand by for a pool that the other node has, given all its devices
    Join {
        #[arg(value_name = "DEV", required = true)]
        devices: Vec<DeviceSpec>,
        /// The key of an encrypted pool; - is standard input
        #[arg(long, value_name = "FILE")]
        key_file: Option<PathBuf>,
    },
    /// Show which node serves each pool, and which hosts have a path to this one
    Status,
    /// Print this node's role: active, failed, standby, impaired, unready, or stopped if no daemon runs
    Role { pool: String },
    /// Serve a pool from this node, unless the other does. Under Pacemaker, leave this to it
    Promote { pool: String },
    /// Close a pool, and stand by for it. Under Pacemaker, leave this to it
    Demote { pool: String },
    /// Keep a pool on this node, which opens it at each start again
    Disable { pool: String },
}

pub(super) type Command = WithDryRun<Action>;

impl Commands for Action {
    const INQUIRIES: &[&str] = &["status", "role"];

    fn run(self, client: &Client, printer: Printer) -> Result<()> {
        let status = match self {
            Self::Enable { pool } => client.post(&pool_path(&pool, "failover"), &())?,
            Self::Join { devices, key_file } => {
                let request =
                    JoinFailover { devices: pools::absolute(&devices)?, key: keys::read_if_named(key_file)? };
                client.post("failover", &request)?
            }
            Self::Status => return printer.print(&client.get::<Vec<_>>("failover")?, |all| table(all)),
            Self::Role { pool } => {
                let role = match client.get::<FailoverStatus>(&pool_path(&pool, "failover")) {
                    Err(error) if error.is::<NoDaemon>() => "stopped".into(),
                    status => terminal::word(&status?.role),
                };
                return printer.print(&json!({ "role": role }), |_| role.clone());
            }
            Self::Promote { pool } => client.post(&pool_path(&pool, "failover/promotion"), &())?,
            Self::Demote { pool } => client.post(&pool_path(&pool, "failover/demotion"), &())?,
            Self::Disable { pool } => {
                client.delete::<()>(&pool_path(&pool, "failover"))?;
                return printer.print(&json!({ "disabled": pool }), |_| {
                    format!(
                        "The pool {pool} stays on this node. Run `tierline pool release {pool}` on the other."
                    )
                });
            }
        };
        printer.print(&status, |status| table(std::slice::from_ref(status)))
    }
}

pub fn table(all: &[FailoverStatus]) -> String {
    if all.is_empty() {
        return "No pool fails over. See `tierline failover enable` and `tierline failover join`.\n".into();
    }
    let row = |it: &FailoverStatus| {
        let fence = match it.unreserved.len() {
            _ if it.role.stands_by() => "-".into(),
            0 => "reservations".into(),
            count => format!("lease only on {count}"),
        };
        let holder = it.holder.clone().unwrap_or("-".into());
        vec![it.pool.clone(), terminal::word(&it.role), holder, fence, it.hosts.join(" ")]
    };
    let reasons = all.iter().filter_map(|it| Some(format!("{}: {}", it.pool, it.reason.as_ref()?)));
    terminal::table(&["POOL", "ROLE", "SERVED BY", "FENCE", "HOSTS HERE"], all.iter().map(row))
        + &String::from_iter(reasons.map(|reason| terminal::printable(&reason) + "\n"))
}
