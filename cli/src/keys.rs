//! `tierline pool unlock` and `change-key`, and reading a pool's key.

use std::path::{Path, PathBuf};

use anyhow::Result;
use serde_json::json;
use tierline_api_types::{GiveKey, PoolState, PoolStatus};
use tierline_config::read_key;
use tierline_policies::access::Secret;

use crate::client::{Client, pool_path};
use crate::{Printer, secret, tables};

fn read(path: &Path) -> Result<Secret> {
    secret::read_with(path, "key", |file| Ok(Secret::new(read_key(file)?)))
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
