//! `tierline pool unlock` and `change-key`, and reading a pool's key.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde_json::json;
use tierline_api_types::{GiveKey, PoolState, PoolStatus};
use tierline_config::read_key;
use tierline_policies::access::Secret;

use crate::client::{Client, pool_path};
use crate::{Printer, tables};

/// `-` is standard input.
fn read(path: &Path) -> Result<Secret> {
    let key = if path == Path::new("-") {
        ensure!(!std::io::stdin().is_terminal(), "a terminal would show the key; pipe it in, or name a file");
        read_key(std::io::stdin())
    } else {
        std::fs::File::open(path).and_then(read_key)
    };
    // A slip may have put the key itself where the path belongs.
    key.map(Secret::new).context("cannot read the key's file")
}

pub fn read_if_named(path: Option<PathBuf>) -> Result<Option<Secret>> {
    path.as_deref().map(read).transpose()
}

#[derive(clap::Args)]
pub struct Unlock {
    name: String,
    /// Its key; - is standard input
    #[arg(long, value_name = "FILE")]
    key_file: PathBuf,
}

impl Unlock {
    pub fn run(self, client: &Client, printer: Printer) -> Result<()> {
        let pool = client.post(&pool_path(&self.name, "unlock"), &GiveKey { key: read(&self.key_file)? })?;
        printer.print(&pool, |pool: &PoolStatus| {
            let caveat = if pool.state == PoolState::Unavailable { ", but not open yet" } else { "" };
            format!("The pool {} is unlocked{caveat}.\n{}", pool.name, tables::notes(pool))
        })
    }
}

#[derive(clap::Args)]
pub struct ChangeKey {
    name: String,
    /// The new key; - is standard input
    #[arg(long, value_name = "FILE")]
    key_file: PathBuf,
}

impl ChangeKey {
    pub fn run(self, client: &Client, printer: Printer) -> Result<()> {
        let name = &self.name;
        client.post::<()>(&pool_path(name, "key"), &GiveKey { key: read(&self.key_file)? })?;
        printer.print(&json!({ "changed": name }), |_| {
            format!("Only the new key unlocks the pool {name} from now on.")
        })
    }
}
