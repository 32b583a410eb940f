//! Other nodes: whom this one is paired with, and how it reaches them.

mod book;
pub(crate) mod dialler;
pub(crate) mod origin;
mod pair;
pub(crate) mod replication;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

pub use book::{Book, Grant, INVITATION_SECONDS_MAX, OriginNode};
use tierline_format::Error;
use tierline_link::tls::Identity;
use tierline_link::{Connection, Key, connection};
use tierline_remote::wire::{Answer, Greeting};
use tierline_system::state_dir::StateDir;
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::timeout;

const FILE: &str = "peers.json";
/// For connecting and the TLS handshake, and for a greeting.
pub const HANDSHAKE_TIME_MAX: Duration = Duration::from_secs(10);

pub struct Peers {
    identity: Mutex<Arc<Identity>>,
    book: Mutex<Book>,
    /// Each link has a receiver.
    changed: watch::Sender<()>,
}

impl Peers {
    /// A new node's key is stored with its first pairing.
    pub fn load(state_dir: &StateDir) -> anyhow::Result<Self> {
        let advice = "the node has no peers: restore it and restart, or delete it, which loses no data, and pair again";
        let book = state_dir.load(FILE, advice).unwrap_or_else(Book::new);
        Ok(Self {
            identity: Arc::new(Identity::new(&book.seed)?).into(),
            book: book.into(),
            changed: watch::Sender::new(()),
        })
    }

    pub fn key(&self) -> Key {
        self.identity().key
    }

    fn identity(&self) -> Arc<Identity> {
        crate::lock(&self.identity).clone()
    }

    /// Do not hold it across an await.
    pub fn book(&self) -> MutexGuard<'_, Book> {
        self.book.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Durably, or not at all.
    pub fn change<T, E: From<Error>>(
        &self,
        state_dir: &StateDir,
        change: impl FnOnce(&mut Book) -> Result<T, E>,
    ) -> Result<T, E> {
        let now = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_millis() as u64);
        self.replace(state_dir, |book| {
            book.changed = now.max(book.changed.saturating_add(1));
            change(book)
        })
    }

    fn replace<T, E: From<Error>>(
        &self,
        state_dir: &StateDir,
        change: impl FnOnce(&mut Book) -> Result<T, E>,
    ) -> Result<T, E> {
        let result = state_dir.change(FILE, &mut *self.book(), change)?;
        self.changed.send_replace(());
        Ok(result)
    }

    /// Ends once the book no longer allows a link.
    pub async fn until_not(&self, is_allowed: impl Fn(&Book) -> bool) -> watch::Receiver<()> {
        let mut changed = self.changed.subscribe();
        let _ = changed.wait_for(|()| !is_allowed(&self.book())).await;
        changed
    }

    /// Gives the links a moment to say their last.
    pub async fn let_links_end(&self) {
        let _ = timeout(2 * connection::FAREWELL_TIME_MAX, self.changed.closed()).await;
    }

    pub async fn accept(&self, stream: TcpStream) -> std::io::Result<(Connection, Key)> {
        let (stream, key) = self.identity().accept(stream).await?;
        Ok((Connection::new(stream), key))
    }

    /// Greets an origin by this node's name for it.
    pub async fn ask(&self, name: &str, greeting: &Greeting) -> Result<(Answer, Connection), Error> {
        let origin = self.book().origins.get(name).cloned().ok_or_else(|| {
            Error::NotFound(format!("there is no peer {name:?}; pair with it by `tierline peer join`"))
        })?;
        self.ask_node(name, &origin, greeting).await
    }

    /// A refusal is an error.
    pub async fn ask_node(
        &self,
        name: &str,
        origin: &OriginNode,
        greeting: &Greeting,
    ) -> Result<(Answer, Connection), Error> {
        let unreachable = |cause| {
            Error::Conflict(format!("cannot reach {name} at {}: {cause}", origin.addresses.join(" or ")))
        };
        let attempts = origin.addresses.iter().map(|address| {
            Box::pin(async move {
                let connect =
                    async { self.identity().connect(TcpStream::connect(address).await?, origin.key).await };
                timeout(HANDSHAKE_TIME_MAX, connect).await?
            })
        });
        if origin.addresses.is_empty() {
            return Err(Error::Invalid(format!("{name} has no address")));
        }
        let mut connection =
            Connection::new(futures::future::select_ok(attempts).await.map_err(unreachable)?.0);
        // A reservation waits for caches that may be silent.
        let patience =
            Duration::from_secs(if matches!(greeting, Greeting::Reserve { .. }) { 300 } else { 30 });
        let exchange = async {
            connection.send(greeting).await?;
            timeout(patience, connection.receive(usize::MAX)).await?
        };
        match exchange.await.map_err(unreachable)? {
            Answer::Refused(reason) => Err(Error::Conflict(format!("{name} refuses: {reason}"))),
            answer => Ok((answer, connection)),
        }
    }
}
