//! The tokens that let a client use the API over the network. Only their hashes are kept.

use crate::now;
use std::sync::{Mutex, MutexGuard, PoisonError};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use tierline_api_types::{Caller, CreateToken, NewToken, Scope, TokenStatus};
use tierline_format::Error;
use tierline_link::Key;
use tierline_pool::check_name;
use tierline_reactor::random;
use tierline_system::state_dir::StateDir;

use crate::run::{Halt, Run};

const FILE: &str = "tokens.json";
const TOKENS_MAX: usize = 1024;
const SECONDS_MAX: u64 = 100 * 366 * 24 * 3600;
/// By which the clock may be set back without suspending a token.
const CLOCK_SLACK_SECONDS: u64 = 24 * 3600;

#[derive(Clone, Serialize, Deserialize)]
struct Token {
    hash: Key,
    #[serde(flatten)]
    status: TokenStatus,
}

impl Token {
    fn has_expired(&self, now: u64) -> bool {
        self.status.expires.is_some_and(|expires| now >= expires)
    }

    /// Were one from the future to work, a wrong clock could make twelve hours last for years.
    fn works(&self, now: u64) -> bool {
        self.status.expires.is_none()
            || (!self.has_expired(now) && self.status.created <= now + CLOCK_SLACK_SECONDS)
    }
}

fn hash(token: &str) -> Key {
    Key(Sha256::digest(token).into())
}

fn check_scope(Scope { pool, prefix }: &Scope) -> Result<(), Error> {
    if pool.is_none() && prefix.is_none() {
        return Err(Error::invalid("a token's scope has a pool, a prefix or both"));
    }
    pool.iter().try_for_each(|pool| check_name("pool", pool))?;
    prefix.iter().try_for_each(|prefix| check_name("prefix", prefix))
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

    /// Those that have expired stay until their name or their room is needed, as it may be the clock that is wrong.
    fn all(&self) -> MutexGuard<'_, Vec<Token>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// How long this takes can tell only of hashes, which is of no use for guessing.
    pub fn caller(&self, token: &str) -> Option<Caller> {
        let (tokens, hash) = (self.all(), hash(token));
        let known = tokens.iter().find(|known| known.hash == hash && known.works(now()))?;
        let TokenStatus { name, role, scope, .. } = known.status.clone();
        Some(Caller { name: Some(name), role, scope })
    }

    pub fn list(&self) -> Vec<TokenStatus> {
        self.all()
            .iter()
            .filter(|token| !token.has_expired(now()))
            .map(|token| token.status.clone())
            .collect()
    }

    pub fn create(&self, run: Run, state_dir: &StateDir, request: CreateToken) -> Result<NewToken, Halt> {
        let (CreateToken { name, role, expires_in_seconds, scope }, created) = (request, now());
        check_name("token", &name)?;
        scope.iter().try_for_each(check_scope)?;
        if expires_in_seconds.is_some_and(|seconds| !(1..=SECONDS_MAX).contains(&seconds)) {
            return Err(Error::Invalid("a token lasts from 1 second to 100 years, or for good".into()).into());
        }
        let token = format!("tierline_{}", String::from(Key(random::bytes())));
        let status = TokenStatus {
            name,
            role,
            created,
            expires: expires_in_seconds.map(|seconds| created + seconds),
            scope,
        };
        state_dir.change(FILE, &mut *self.all(), |tokens| {
            let is_full = tokens.len() >= TOKENS_MAX;
            tokens.retain(|old| !(old.has_expired(created) && (is_full || old.status.name == status.name)));
            if tokens.iter().any(|old| old.status.name == status.name) {
                return Err(Error::Conflict(format!("the token {} exists already", status.name)).into());
            } else if tokens.len() >= TOKENS_MAX {
                return Err(Error::Conflict(format!("a node has at most {TOKENS_MAX} tokens")).into());
            }
            tokens.push(Token { hash: hash(&token), status: status.clone() });
            run.commit(format!("create the token {}", status.name))
        })?;
        tracing::info!(event = "token.created", "created the token {}", status.name);
        Ok(NewToken { token, status })
    }

    pub fn delete(&self, run: Run, state_dir: &StateDir, name: &str) -> Result<(), Halt> {
        let absent = || Error::NotFound(format!("there is no token {name:?}; see `tierline token list`"));
        state_dir.change(FILE, &mut *self.all(), |tokens| {
            tokens.extract_if(.., |token| token.status.name == name).next().ok_or_else(absent)?;
            run.commit(format!("delete the token {name}"))
        })?;
        tracing::info!(event = "token.deleted", "deleted the token {name}");
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use tierline_api_types::Role;

    #[test]
    fn token_that_a_wrong_clock_has_expired_is_kept_and_one_from_the_future_does_not_work() {
        let folder = tempfile::tempdir().unwrap();
        let state_dir = StateDir::claim(folder.path()).unwrap();
        let token = |name: &str, created: u64| Token {
            hash: hash(name),
            status: TokenStatus {
                name: name.into(),
                role: Role::Admin,
                created,
                expires: Some(created + 3600),
                scope: None,
            },
        };
        let years = 10 * 365 * 24 * 3600;
        let tokens = Tokens(
            vec![token("past", now() - years), token("present", now()), token("future", now() + years)]
                .into(),
        );
        assert_eq!(
            ["past", "present", "future"].map(|name| tokens.caller(name).is_some()),
            [false, true, false]
        );

        let request =
            CreateToken { name: "new".into(), role: Role::ReadOnly, expires_in_seconds: None, scope: None };
        tokens.create(Run::Real, &state_dir, request).unwrap();
        assert!(Tokens::load(&state_dir).unwrap().all()[0].works(now() - years));
    }
}
