//! A replica's connection, within its limits of time and rate.

use std::time::Duration;

use tierline_format::Error;
use tierline_link::Connection;
use tierline_pool::backup::transfer::Channel;
use tierline_remote::replication::Note;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until, timeout};

const SILENCE_MAX: Duration = Duration::from_secs(120);
/// After a failure, for saying or hearing why.
const LAST_WORDS_TIME: Duration = Duration::from_secs(1);
/// A transfer that has been held up may make up for this much.
const BURST_TIME: Duration = Duration::from_millis(100);

/// Gives the bytes a second that may pass now, or 0 for any. It fails once the connection has no more right to be.
pub type Allowance = Box<dyn Fn() -> Result<u64, Error> + Send>;

pub struct PeerChannel {
    connection: Connection,
    peer: String,
    is_stopping: watch::Receiver<bool>,
    allowance: Allowance,
    /// When the rate allows the next note.
    free_at: Instant,
    has_failed: bool,
}

fn bytes_of(note: &Note) -> u64 {
    if let Note::Extent(_, extent) = note { extent.payload.len() as u64 } else { 0 }
}

impl PeerChannel {
    pub fn new(
        connection: Connection,
        peer: String,
        is_stopping: watch::Receiver<bool>,
        allowance: Allowance,
    ) -> Self {
        Self { connection, peer, is_stopping, allowance, free_at: Instant::now(), has_failed: false }
    }

    async fn pass<T>(
        &mut self,
        work: impl AsyncFnOnce(&mut Connection) -> std::io::Result<(T, u64)>,
    ) -> Result<T, Error> {
        let Self { connection, peer, is_stopping, allowance, free_at, has_failed } = self;
        let (rate, patience) = (allowance()?, if *has_failed { LAST_WORDS_TIME } else { SILENCE_MAX });
        let pass = async {
            if rate > 0 {
                sleep_until(*free_at).await;
            }
            timeout(patience, work(connection)).await?
        };
        let passed = tokio::select! {
            // Once the daemon stops, there may be no timers.
            biased;
            _ = is_stopping.wait_for(|is_stopping| *is_stopping) => return Err(Error::Conflict("the daemon is stopping".into())),
            passed = pass => passed,
        };
        *has_failed |= passed.is_err();
        let (value, bytes) =
            passed.map_err(|error| Error::Conflict(format!("the link to {peer} has broken: {error}")))?;
        if rate > 0 {
            *free_at = (*free_at).max(Instant::now() - BURST_TIME)
                + Duration::from_secs_f64(bytes as f64 / rate as f64);
        }
        Ok(value)
    }

    pub fn set_allowance(&mut self, allowance: Allowance) {
        self.allowance = allowance;
    }
}

impl Channel for PeerChannel {
    async fn send(&mut self, note: Note) -> Result<(), Error> {
        self.has_failed |= matches!(note, Note::Failed(_));
        self.pass(async |connection| connection.send(&note).await.map(|()| ((), bytes_of(&note)))).await
    }

    async fn receive(&mut self) -> Result<Note, Error> {
        let receive = async |connection: &mut Connection| {
            let note = connection.receive(usize::MAX).await?;
            let bytes = bytes_of(&note);
            Ok((note, bytes))
        };
        self.pass(receive).await
    }
}
