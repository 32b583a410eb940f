//! `tierline generate`.

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print a shell's completions
    Completions { shell: clap_complete::Shell },
    /// Write a man page for each command
    Man { folder: PathBuf },
    /// Print the API's OpenAPI document
    Openapi,
    /// Print a random key for NVMe/TCP over TLS
    TlsKey {
        /// Make it for AES-256 and SHA-384, in place of AES-128 and SHA-256
        #[arg(long)]
        sha384: bool,
    },
}

impl Command {
    pub(super) fn run(self, daemon: &crate::Daemon) -> Result<()> {
        let mut text = Vec::new();
        match self {
            Self::Completions { shell } => {
                clap_complete::generate(shell, &mut crate::command(), "tierline", &mut text)
            }
            Self::Man { folder } => std::fs::create_dir_all(&folder)
                .and_then(|()| clap_mangen::generate_to(crate::command(), &folder))
                .with_context(|| format!("cannot write to {}", folder.display()))?,
            Self::Openapi => writeln!(text, "{:#}", (daemon.openapi)())?,
            Self::TlsKey { sha384 } => text = crate::secret::new_tls_key(sha384).into(),
        }
        Ok(std::io::stdout().write_all(&text)?)
    }
}
