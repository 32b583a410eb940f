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
        }
        Ok(std::io::stdout().write_all(&text)?)
    }
}
