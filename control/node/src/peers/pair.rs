//! The two nodes of a failover pair are one node to their peers: they have one key and one book, which their pools carry.

use std::net::SocketAddr;
use std::sync::Arc;

use tierline_format::Error;
use tierline_format::failover::Pairings;
use tierline_link::Connection;
use tierline_link::tls::Identity;
use tierline_policies::access::Secret;
use tierline_remote::wire::{Answer, Greeting};
use tierline_system::state_dir::StateDir;

use super::{Book, OriginNode, Peers};
use crate::lock;

impl Peers {
    pub fn pairings(&self) -> Pairings {
        let book = self.book();
        Pairings {
            changed: book.changed,
            text: Secret::new(serde_json::to_string(&*book).unwrap_or_default()),
        }
    }

    /// Returns the book, unless the node has peers that know it by another key.
    pub fn check_adoption(&self, pairings: &Pairings) -> Result<Book, Error> {
        // The parser's own message could quote a key.
        let damaged = |_| Error::Damaged("the pool's pairings are unreadable".into());
        let (theirs, own): (Book, _) =
            (serde_json::from_str(pairings.text.reveal()).map_err(damaged)?, self.book());
        if own.has_peers() && own.seed != theirs.seed {
            return Err(Error::Conflict(
                "the nodes of a pair share one key, and this one has peers under its own; run `tierline peer remove` for each".into(),
            ));
        }
        Ok(theirs)
    }

    /// If the node's own book was the later, this one counts as later still.
    pub fn adopt(&self, state_dir: &StateDir, pairings: &Pairings) -> Result<(), Error> {
        let mut theirs = self.check_adoption(pairings)?;
        let identity = Identity::new(&theirs.seed).map_err(|error| Error::Damaged(error.to_string()))?;
        self.replace(state_dir, |book| {
            theirs.changed = theirs.changed.max(book.changed.saturating_add(1));
            *book = theirs;
            Ok::<_, Error>(())
        })?;
        *lock(&self.identity) = Arc::new(identity);
        Ok(())
    }

    pub async fn ask_partner(
        &self,
        address: SocketAddr,
        greeting: &Greeting,
    ) -> Result<(Answer, Connection), Error> {
        let partner =
            OriginNode { key: self.key(), addresses: vec![address.to_string()], volumes: Vec::new() };
        self.ask_node("the partner", &partner, greeting).await
    }
}
