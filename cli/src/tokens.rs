//! `tierline token` and `tierline dashboard`.

use anyhow::Result;
use serde_json::json;
use tierline_config::Span;
use tierline_reactor::random;

use crate::caution::{Commands, WithDryRun};
use crate::client::{Client, segment};
use crate::{Printer, terminal};
use tierline_api_types::{CreateToken, NewToken, NodeInfo, Role, Scope, TokenStatus};

const DASHBOARD_SECONDS: u64 = 12 * 3600;

#[derive(clap::Subcommand)]
pub enum Action {
    /// Print a new token. It cannot be shown again
    Create {
        name: String,
        /// It may change anything, and not only look
        #[arg(long)]
        admin: bool,
        /// How long it works [default: until it is deleted]
        #[arg(long, value_name = "TIME")]
        expires: Option<Span>,
        /// Limit it to the volumes of this pool, with their snapshots and exports
        #[arg(long, value_name = "POOL")]
        pool: Option<String>,
        /// Limit it to the volumes whose names begin with this
        #[arg(long, value_name = "TEXT")]
        prefix: Option<String>,
    },
    /// List tokens
    List,
    /// Delete a token, which stops working at once
    Delete { name: String },
}

fn role(is_admin: bool) -> Role {
    if is_admin { Role::Admin } else { Role::ReadOnly }
}

pub(super) type Command = WithDryRun<Action>;

impl Commands for Action {
    const INQUIRIES: &[&str] = &["list"];

    fn run(self, client: &Client, printer: Printer) -> Result<()> {
        match self {
            Self::Create { name, admin, expires, pool, prefix } => {
                let request = CreateToken {
                    name,
                    role: role(admin),
                    expires_in_seconds: expires.map(|span| span.0.as_secs()),
                    scope: (pool.is_some() || prefix.is_some()).then_some(Scope { pool, prefix }),
                };
                printer.print(&client.post("tokens", &request)?, |new: &NewToken| new.token.clone())
            }
            Self::List => printer.print(&client.get("tokens")?, |tokens: &Vec<TokenStatus>| {
                let time = crate::space_tables::local_time;
                let row = |it: &TokenStatus| {
                    vec![
                        it.name.clone(),
                        terminal::word(&it.role),
                        time(it.created),
                        it.expires.map_or("never".into(), time),
                        it.scope.as_ref().map(ToString::to_string).unwrap_or_default(),
                    ]
                };
                terminal::listing(
                    &["TOKEN", "ROLE", "CREATED", "EXPIRES", "LIMITED TO"],
                    tokens.iter().map(row),
                    "token",
                )
            }),
            Self::Delete { name } => {
                client.delete::<()>(&format!("tokens/{}", segment(&name)))?;
                printer.print(&json!({ "deleted": name }), |_| format!("Deleted the token {name}."))
            }
        }
    }
}

#[derive(clap::Args)]
pub struct Dashboard {
    /// Whoever has the link can only look
    #[arg(long)]
    read_only: bool,
    /// Say what token it would create, and change nothing
    #[arg(long, short = 'n')]
    dry_run: bool,
}

impl Dashboard {
    pub(super) fn run(self, client: &Client, printer: Printer) -> Result<()> {
        let NodeInfo { http, http_tls, host_name, .. } = client.status()?.node;
        let name = format!("dashboard-{:08x}", u32::from_le_bytes(random::bytes()));
        let request = CreateToken {
            name,
            role: role(!self.read_only),
            expires_in_seconds: Some(DASHBOARD_SECONDS),
            scope: None,
        };
        let NewToken { token, status } = client.rehearsing(self.dry_run, printer).post("tokens", &request)?;
        let address = if http.ip().is_unspecified() {
            format!("{host_name}:{}", http.port())
        } else {
            http.to_string()
        };
        // A browser does not send what follows the #.
        let url = format!("{}://{address}/#token={token}", if http_tls { "https" } else { "http" });
        printer.print(&json!({ "url": url, "expires": status.expires }), |_| url.clone())
    }
}
