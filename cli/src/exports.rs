//! `tierline export`.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::{ArgGroup, Args, Subcommand, ValueEnum};
use serde_json::json;
use tierline_policies::access::Host;

use crate::caution::{Commands, WithDryRun};
use crate::client::{Client, segment};
use crate::labels::Repeat;
use crate::{Printer, secret, tables};
use tierline_api_types::{ChangeExport, CreateExport, ExportStatus};

#[derive(Subcommand)]
pub enum Action {
    /// Export volumes of one pool. The first is namespace 1 and LUN 0
    ///
    /// With --nqn or --iqn, the export is served over the protocols that it has a name for. With neither, it
    /// is nqn.2026-12.io.tierline:POOL:VOLUME and iqn.2026-12.io.tierline:POOL:VOLUME.
    #[command(group = ArgGroup::new("hosts").required(true))]
    Create {
        #[arg(value_name = "POOL/VOLUME", required = true)]
        volumes: Vec<String>,
        /// Its name for NVMe hosts
        #[arg(long)]
        nqn: Option<String>,
        /// Its name for iSCSI hosts
        #[arg(long)]
        iqn: Option<String>,
        /// The NQNs and IQNs of the hosts that may connect
        #[arg(long, value_name = "NAME", num_args = 1.., group = "hosts")]
        host: Vec<String>,
        /// Admit every host that can reach a listener
        #[arg(long, group = "hosts", conflicts_with_all = ["secret_file", "tls_key_file"])]
        any_host: bool,
        /// Admit no host until `export add-host` names one
        #[arg(long, group = "hosts", conflicts_with_all = ["secret_file", "tls_key_file"])]
        no_hosts: bool,
        /// Refuse writes
        #[arg(long)]
        read_only: bool,
        /// Whether hosts must use TLS. If so, each needs a key, and there is no iSCSI
        #[arg(long, value_name = "RULE", default_value = "optional")]
        tls: Tls,
        #[command(flatten)]
        secrets: Secrets,
        #[command(flatten)]
        repeat: Repeat,
    },
    /// Change an export
    Set {
        #[command(flatten)]
        export: Name,
        /// Whether hosts must use TLS. Requiring it cuts off those that are connected without it
        #[arg(long, value_name = "RULE")]
        tls: Tls,
    },
    /// Admit more hosts, or give hosts new secrets for their next login, or a new TLS key
    AddHost {
        #[command(flatten)]
        export: Name,
        #[arg(value_name = "HOST", required = true)]
        hosts: Vec<String>,
        /// If the export admits any host, admit only these, and cut the others off
        #[arg(long)]
        restrict: bool,
        #[command(flatten)]
        secrets: Secrets,
    },
    /// Cut hosts off, and admit them no more
    RemoveHost {
        #[command(flatten)]
        export: Name,
        #[arg(value_name = "HOST", required = true)]
        hosts: Vec<String>,
    },
    /// Add volumes, and tell the hosts
    AddVolume {
        #[command(flatten)]
        export: Name,
        #[arg(value_name = "POOL/VOLUME", required = true)]
        volumes: Vec<String>,
    },
    /// Take volumes away from the hosts. The others keep their numbers
    RemoveVolume {
        #[command(flatten)]
        export: Name,
        #[arg(value_name = "POOL/VOLUME", required = true)]
        volumes: Vec<String>,
    },
    /// List exports
    List,
    /// List the hosts that are connected
    Connections,
    /// Delete an export and cut its hosts off. The volumes stay
    Delete(Name),
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Tls {
    Optional,
    Required,
}

#[derive(Args)]
pub struct Name {
    /// The export's NQN or IQN, or one of its volumes
    #[arg(value_name = "EXPORT")]
    name: String,
    #[command(flatten)]
    repeat: Repeat,
}

#[derive(Args)]
pub struct Secrets {
    /// Have the hosts prove the CHAP secret or DH-HMAC-CHAP key in this file; - is standard input
    #[arg(long, value_name = "FILE")]
    secret_file: Option<PathBuf>,
    /// Prove the secret in this file to hosts that ask
    #[arg(long, value_name = "FILE", requires = "secret_file")]
    target_secret_file: Option<PathBuf>,
    /// Let NVMe hosts use TLS with the key in this file. Sessions with an older key are cut off
    #[arg(long, value_name = "FILE")]
    tls_key_file: Option<PathBuf>,
}

impl Secrets {
    fn give_to(self, names: Vec<String>) -> Result<Vec<Host>> {
        ensure!(
            self.secret_file.is_none() || self.secret_file != self.target_secret_file,
            "the two secrets need a file each"
        );
        ensure!(
            self.tls_key_file.is_none()
                || ![&self.secret_file, &self.target_secret_file].contains(&&self.tls_key_file),
            "the TLS key needs a file of its own"
        );
        let read = |path: Option<PathBuf>| path.as_deref().map(secret::read).transpose();
        let (secret, target_secret) = (read(self.secret_file)?, read(self.target_secret_file)?);
        let tls_key = read(self.tls_key_file).context("--tls-key-file")?;
        let host = Host { name: String::new(), secret, target_secret, tls_key };
        Ok(names.into_iter().map(|name| Host { name, ..host.clone() }).collect())
    }
}

impl Name {
    fn path(&self) -> String {
        format!("exports/{}", segment(&self.name))
    }
}

pub(super) type Command = WithDryRun<Action>;

impl Commands for Action {
    const INQUIRIES: &[&str] = &["list", "connections"];

    fn run(self, client: &Client, printer: Printer) -> Result<()> {
        let unchanged = ChangeExport::default();
        let (export, change) = match self {
            Self::Create { volumes, nqn, iqn, host, any_host, no_hosts, read_only, tls, secrets, repeat } => {
                let (hosts, require_tls) = (secrets.give_to(host)?, tls == Tls::Required);
                let request = CreateExport {
                    volumes,
                    nqn,
                    iqn,
                    hosts,
                    any_host,
                    read_only,
                    require_tls,
                    no_hosts,
                    idempotent: repeat.idempotent,
                };
                return printer.print(&client.post("exports", &request)?, |export: &ExportStatus| {
                    let names: Vec<_> = export.nqn.iter().chain(&export.iqn).map(String::as_str).collect();
                    format!("Exported {} as {}", request.volumes.join(", "), names.join(" and "))
                });
            }
            Self::List => {
                let status = client.status()?;
                return printer.print(&status.exports, |it| {
                    tables::of_open_pools(&status, it.is_empty(), tables::exports(it))
                });
            }
            Self::Connections => {
                return printer.print(&client.status()?.exports, |exports| tables::connections(exports));
            }
            Self::Delete(export) => {
                client.delete::<()>(&(export.path() + &export.repeat.query('?')))?;
                return printer.print(&json!({ "deleted": export.name }), |_| {
                    format!("Deleted the export of {}.", export.name)
                });
            }
            Self::AddHost { export, hosts, restrict, secrets } => (
                export,
                ChangeExport {
                    add_hosts: secrets.give_to(hosts)?,
                    any_host: restrict.then_some(false),
                    ..unchanged
                },
            ),
            Self::Set { export, tls } => {
                (export, ChangeExport { require_tls: Some(tls == Tls::Required), ..unchanged })
            }
            Self::RemoveHost { export, hosts } => (export, ChangeExport { remove_hosts: hosts, ..unchanged }),
            Self::AddVolume { export, volumes } => {
                (export, ChangeExport { add_volumes: volumes, ..unchanged })
            }
            Self::RemoveVolume { export, volumes } => {
                (export, ChangeExport { remove_volumes: volumes, ..unchanged })
            }
        };
        let change = ChangeExport { idempotent: export.repeat.idempotent, ..change };
        printer.print(&client.patch(&export.path(), &change)?, |export| {
            tables::exports(std::slice::from_ref(export))
        })
    }
}
