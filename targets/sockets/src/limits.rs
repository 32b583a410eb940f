//! How many connections and logins there may be at once.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

const CONNECTIONS_MAX: usize = 8192;
const LOGINS_MAX: usize = 1024;
/// So that one address cannot keep the others out.
const LOGINS_PER_ADDRESS_MAX: usize = 256;
const LOG_INTERVAL: Duration = Duration::from_secs(1);

/// Counts as a login in progress until it is dropped.
pub struct Login {
    _counted_by: [Arc<()>; 2],
}

#[derive(Default)]
pub struct Limits {
    logins: Arc<()>,
    by_address: HashMap<IpAddr, Arc<()>>,
    last_logged: Option<Instant>,
}

fn count(logins: &Arc<()>) -> usize {
    Arc::strong_count(logins) - 1
}

impl Limits {
    /// Logs a refusal, unless it has just logged another.
    pub fn admit(&mut self, peer: SocketAddr, connections: usize) -> Option<Login> {
        if self.by_address.len() > 2 * LOGINS_MAX {
            self.by_address.retain(|_, logins| count(logins) > 0);
        }
        let its_logins = self.by_address.entry(peer.ip()).or_default();
        let limits = [
            (connections, CONNECTIONS_MAX, "connections"),
            (count(&self.logins), LOGINS_MAX, "logins in progress"),
            (count(its_logins), LOGINS_PER_ADDRESS_MAX, "logins in progress from its address"),
        ];
        let Some((_, limit, what)) = limits.into_iter().find(|(count, limit, _)| count >= limit) else {
            return Some(Login { _counted_by: [self.logins.clone(), its_logins.clone()] });
        };
        if self.last_logged.is_none_or(|last| last.elapsed() > LOG_INTERVAL) {
            self.last_logged = Some(Instant::now());
            tracing::warn!("refused {peer}: there are {limit} {what} already");
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_limit_holds_and_a_finished_login_makes_room() {
        let (mut limits, peer) = (Limits::default(), |host: u32| SocketAddr::from((host.to_be_bytes(), 1)));
        assert!(limits.admit(peer(0), CONNECTIONS_MAX).is_none());
        let mut logins: Vec<_> = (0..300).filter_map(|_| limits.admit(peer(0), 0)).collect();
        assert_eq!(logins.len(), LOGINS_PER_ADDRESS_MAX);
        logins.extend((1..10_000).filter_map(|host| limits.admit(peer(host), 0)));
        assert_eq!(logins.len(), LOGINS_MAX);
        assert!(limits.by_address.len() <= 2 * LOGINS_MAX + 1);
        logins.swap_remove(0);
        assert!(limits.admit(peer(0), 0).is_some());
    }
}
