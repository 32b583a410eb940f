//! The tokens that let a client use the API over the network. Only their hashes are kept.

use std::sync::{Mutex, MutexGuard, PoisonError};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use tierline_engine::{Error, check_name};
use tierline_reactor::random;

use crate::api::types::{Caller, CreateToken, NewToken, TokenStatus};
use crate::manager::now;
use crate::peers::Key;
use crate::state_dir::StateDir;

const FILE: &str = "tokens.json";
const TOKENS_MAX: usize = 1024;
const SECONDS_MAX: u64 = 100 * 366 * 24 * 3600;

#[derive(Clone, Serialize, Deserialize)]
struct Token {
    hash: Key,
    #[serde(flatten)]
    status: TokenStatus,
}

fn hash(token: &str) -> Key {
    Key(Sha256::digest(token).into())
}

pub struct Tokens(Mutex<Vec<Token>>);

impl Tokens {
    pub fn load(state_dir: &StateDir) -> anyhow::Result<Self> {
        let tokens: Option<Vec<_>> = state_dir.load(
            FILE,
            "none of its tokens works: restore it and restart, or delete it and create them again",
        );
        Ok(Self(tokens.unwrap_or_default().into()))
    }

    /// Those that have not expired.
    fn live(&self) -> MutexGuard<'_, Vec<Token>> {
        let (mut tokens, now) = (self.0.lock().unwrap_or_else(PoisonError::into_inner), now());
        tokens.retain(|token| token.status.expires.is_none_or(|expires| now < expires));
        tokens
    }

    /// How long this takes can tell only of hashes, which is of no use for guessing.
    pub fn caller(&self, token: &str) -> Option<Caller> {
        let (tokens, hash) = (self.live(), hash(token));
        let TokenStatus { name, role, .. } = tokens.iter().find(|known| known.hash == hash)?.status.clone();
        Some(Caller { name: Some(name), role })
    }

    pub fn list(&self) -> Vec<TokenStatus> {
        self.live().iter().map(|token| token.status.clone()).collect()
    }

    pub fn create(&self, state_dir: &StateDir, request: CreateToken) -> Result<NewToken, Error> {
        let (CreateToken { name, role, expires_in_seconds }, created) = (request, now());
        check_name("token", &name)?;
        if expires_in_seconds.is_some_and(|seconds| !(1..=SECONDS_MAX).contains(&seconds)) {
            return Err(Error::Invalid("a token lasts from 1 second to 100 years, or for good".into()));
        }
        let token = format!("tierline_{}", String::from(Key(random::bytes())));
        let status =
            TokenStatus { name, role, created, expires: expires_in_seconds.map(|seconds| created + seconds) };
        state_dir.change(FILE, &mut *self.live(), |tokens| {
            if tokens.iter().any(|old| old.status.name == status.name) {
                return Err(Error::Conflict(format!("the token {} exists already", status.name)));
            } else if tokens.len() >= TOKENS_MAX {
                return Err(Error::Conflict(format!("a node has at most {TOKENS_MAX} tokens")));
            }
            tokens.push(Token { hash: hash(&token), status: status.clone() });
            Ok(())
        })?;
        tracing::info!(event = "token.created", "created the token {}", status.name);
        Ok(NewToken { token, status })
    }

    pub fn delete(&self, state_dir: &StateDir, name: &str) -> Result<(), Error> {
        let absent = || Error::NotFound(format!("there is no token {name:?}; see `tierline token list`"));
        state_dir.change(FILE, &mut *self.live(), |tokens| {
            tokens.extract_if(.., |token| token.status.name == name).next().map(drop).ok_or_else(absent)
        })?;
        tracing::info!(event = "token.deleted", "deleted the token {name}");
        Ok(())
    }
}
