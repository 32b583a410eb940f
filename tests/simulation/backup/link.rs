//! The connections between the two ends of a replica.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use futures::StreamExt;
use futures::channel::mpsc;
use tierline_engine::remote::wire;
use tierline_engine::{Error, Pool};
use tierline_format::stream::Header;
use tierline_pool::backup::transfer::{Access, Channel, End, Progress};
use tierline_reactor::sync::Signal;
use tierline_reactor::{spawn, time};
use tierline_remote::replication::Note;
use uuid::Uuid;

use crate::remote::world::Life;

/// What each offer's snapshots were, and their checksums at the source.
pub type Offers = RefCell<Vec<Vec<(Uuid, u32)>>>;

#[derive(Default)]
pub struct Network {
    /// Each ends all connections.
    pub breaks: Cell<u64>,
    pub offers: Offers,
    /// How many transfers have had their last extent.
    pub ends: Cell<u64>,
    pub ended: Signal,
}

impl Access for Life {
    async fn with<T: Send + 'static>(
        &self,
        work: impl AsyncFnOnce(&mut Pool) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        self.manage(work).await.unwrap_or(Err(Error::Unreachable))
    }
}

pub struct Socket {
    life: Rc<Life>,
    network: Rc<Network>,
    breaks: u64,
    to: mpsc::UnboundedSender<Vec<u8>>,
    from: mpsc::UnboundedReceiver<Vec<u8>>,
}

impl Socket {
    async fn record(&self, headers: Vec<Header>) -> Option<()> {
        let engine = self.life.engines[0].clone();
        let sums = self.life.manage(async move |pool| {
            let mut sums = Vec::new();
            for Header { volume, snapshot, .. } in headers {
                let name = format!("{}@{}", volume.split_once('/').unwrap().1, snapshot.name);
                sums.push((
                    snapshot.original,
                    super::replicas::read(&engine, pool, pool.id_of(&name).ok()?).await.0,
                ));
            }
            Some(sums)
        });
        let sums = sums.await??;
        self.network.offers.borrow_mut().push(sums);
        Some(())
    }

    fn check(&self) -> Result<(), Error> {
        (self.network.breaks.get() == self.breaks).then_some(()).ok_or(Error::Unreachable)
    }
}

impl Channel for Socket {
    async fn send(&mut self, note: Note) -> Result<(), Error> {
        if let Note::Offer(headers) = &note {
            self.record(headers.clone()).await.ok_or(Error::Unreachable)?;
        }
        let mut frame = Vec::new();
        wire::encode(&note, &mut frame);
        time::sleep(Duration::from_micros(10_000 + frame.len() as u64 / 10)).await;
        self.network.ends.update(|ends| ends + u64::from(note == Note::End));
        self.network.ended.notify();
        self.check().and_then(|()| self.to.unbounded_send(frame).map_err(|_| Error::Unreachable))
    }

    async fn receive(&mut self) -> Result<Note, Error> {
        let frame = time::timeout(Duration::from_secs(5), self.from.next()).await.flatten();
        self.check()?;
        Ok(wire::decode(&mut &frame.ok_or(Error::Unreachable)?[..]).unwrap().unwrap())
    }
}

/// Has `near` call `far`, each in its own process.
pub async fn call<T: 'static>(
    network: &Rc<Network>,
    (near, far): (Rc<Life>, Rc<Life>),
    work: impl AsyncFnOnce(&mut End<'_, Life, Socket>) -> Result<T, Error> + 'static,
) -> Result<T, Error> {
    let ((to_far, from_near), (to_near, from_far)) = (mpsc::unbounded(), mpsc::unbounded());
    let socket = |life: &Rc<Life>, to, from| Socket {
        life: life.clone(),
        network: network.clone(),
        breaks: network.breaks.get(),
        to,
        from,
    };
    let (ours, mut theirs) = (socket(&near, to_far, from_far), socket(&far, to_near, from_near));
    let answer = async move {
        if let Ok(Note::Call(call)) = theirs.receive().await {
            let _ = as_end(theirs, "away", async |end| end.answer(call).await).await;
        }
    };
    spawn(async move { _ = far.run(answer).await });
    near.run(as_end(ours, "home", work)).await.unwrap_or(Err(Error::Unreachable))
}

async fn as_end<T>(
    mut socket: Socket,
    peer: &str,
    work: impl AsyncFnOnce(&mut End<'_, Life, Socket>) -> T,
) -> T {
    let (life, progress) = (socket.life.clone(), Progress::default());
    work(&mut End { pool: &*life, channel: &mut socket, peer: peer.into(), progress: &progress, now: 0 })
        .await
}
