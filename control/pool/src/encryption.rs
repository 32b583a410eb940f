//! Unlocking an encrypted pool, and changing its key.

use std::sync::Arc;

use tierline_datapath::Node;
use tierline_format::Error;
use tierline_format::keys::{Effort, PoolKey, WrappedKey};
use tierline_policies::access::Secret;
use tierline_reactor::device::Device;

use crate::devices::assembly::catalog_on;
use crate::plan::Plan;
use crate::{Pool, transaction};

/// What stands between an encrypted pool and its data.
pub struct Lock {
    pub pool: String,
    wrapped: WrappedKey,
}

impl Lock {
    /// Returns `None` if the pool on these devices is not encrypted.
    pub async fn on(node: &Node, devices: Vec<Arc<dyn Device>>) -> Result<Option<Self>, Error> {
        let catalog = node.on(0, async move |_| catalog_on(devices).await).await??;
        Ok(catalog.key.map(|wrapped| Self { pool: catalog.name, wrapped }))
    }

    pub fn of(pool: &Pool) -> Option<Self> {
        Some(Self { pool: pool.catalog.name.clone(), wrapped: pool.catalog.key.clone()? })
    }

    /// It blocks for a fraction of a second.
    pub fn open(&self, key: &Secret) -> Result<PoolKey, Error> {
        let wrong = || Error::Invalid(format!("the key is wrong for the pool {}", self.pool));
        self.wrapped.open_with(key).ok_or_else(wrong)
    }
}

pub fn not_encrypted(pool: &str) -> Error {
    Error::Conflict(format!("the pool {pool} is not encrypted, and only a new pool can be; it takes no key"))
}

pub fn key_of(pool: &Pool) -> Option<PoolKey> {
    pool.superblocks.key.clone()
}

/// Plans that only `key` unlocks the pool from now on. It blocks for a fraction of a second.
pub async fn plan_key_change<'a>(
    pool: &'a mut Pool,
    key: &Secret,
    effort: Effort,
) -> Result<Plan<'a>, Error> {
    let wrapped = key_of(pool).ok_or_else(|| not_encrypted(&pool.catalog.name))?.wrap(key, effort)?;
    transaction::plan(pool, |catalog| catalog.key = Some(wrapped)).await
}
