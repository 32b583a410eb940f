//! A session's two queues, between its volume's coordinator and whoever has the connection.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use futures::StreamExt;
use futures::channel::mpsc;
use tierline_datapath::{Node, VolumeHandle};
use tierline_format::{Error, Failure};
use tierline_policies::remote::SessionId;

use crate::cache::Cache;
use crate::origin::Hub;
use crate::wire::{Message, Reply, Request, WINDOW};

/// A peer that lets more pile up is not reading, and is cut off.
const UNSENT_BYTES_MAX: usize = 2 * WINDOW as usize;

fn weight(message: &Message) -> usize {
    let contents = match message {
        Message::Request(_, Request::Change { data, .. })
        | Message::Reply(_, Ok(Reply::Blocks { data, .. })) => data.len(),
        Message::Holdings(ranges) | Message::Recall(_, ranges) => size_of_val(&ranges[..]),
        Message::News(_, news) => 300 * (news.reservations.registrants.len() + news.notices.len()),
        _ => 0,
    };
    size_of::<Message>() + contents
}

#[derive(Clone)]
pub struct Outbox {
    queue: mpsc::UnboundedSender<Message>,
    unsent_bytes: Arc<AtomicUsize>,
}

impl Outbox {
    /// It does nothing once the session has ended.
    pub fn send(&self, message: Message) {
        if self.unsent_bytes.fetch_add(weight(&message), Relaxed) > UNSENT_BYTES_MAX {
            self.close();
        }
        let _ = self.queue.unbounded_send(message);
    }

    pub fn close(&self) {
        self.queue.close_channel();
    }

    pub fn is_closed(&self) -> bool {
        self.queue.is_closed()
    }
}

/// What is to be sent, in order.
pub struct Outgoing {
    queue: mpsc::UnboundedReceiver<Message>,
    unsent_bytes: Arc<AtomicUsize>,
}

impl Outgoing {
    pub fn new() -> (Outbox, Self) {
        let ((sender, queue), unsent_bytes) = (mpsc::unbounded(), Arc::<AtomicUsize>::default());
        (Outbox { queue: sender, unsent_bytes: unsent_bytes.clone() }, Self { queue, unsent_bytes })
    }

    /// `None` once the session has ended, and all is said.
    pub async fn next(&mut self) -> Option<Message> {
        self.queue.next().await.inspect(|message| _ = self.unsent_bytes.fetch_sub(weight(message), Relaxed))
    }
}

#[derive(Clone, Copy)]
pub enum End {
    Cache(u64),
    /// With the number of the cache.
    Origin(u64, SessionId),
}

/// Dropping it ends the session.
pub struct Link {
    node: Node,
    volume: VolumeHandle,
    end: End,
    /// For what management has to say itself.
    pub outbox: Outbox,
}

impl Link {
    pub fn new(node: &Node, volume: VolumeHandle, end: End, outbox: Outbox) -> Self {
        Self { node: node.clone(), volume, end, outbox }
    }

    /// Takes what has been decoded, in order. Fails once the session has ended.
    ///
    /// A cache's [`Message::News`] is also for the caller, who puts it in force and then sends [`Message::Done`].
    pub async fn deliver(&self, messages: Vec<Message>) -> Result<(), Error> {
        let (volume, end) = (self.volume, self.end);
        let delivered =
            self.node.on(volume.coordinating_reactor(self.node.reactors()), async move |engine| {
                messages.into_iter().try_for_each(|message| match end {
                    End::Cache(session) => engine.coordinator::<Cache>(volume)?.receive(session, message),
                    End::Origin(holder, session) => {
                        engine.coordinator::<Hub>(volume)?.receive(holder, session, message)
                    }
                })
            });
        Ok(delivered.await??)
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        let (volume, end) = (self.volume, self.end);
        self.outbox.close();
        // If the reactor is overloaded, the session ends of silence.
        drop(self.node.on(
            volume.coordinating_reactor(self.node.reactors()),
            async move |engine| -> Result<(), Failure> {
                match end {
                    End::Cache(session) => {
                        engine.coordinator::<Cache>(volume).map(|cache| cache.close(session))
                    }
                    End::Origin(holder, session) => {
                        engine.coordinator::<Hub>(volume).map(|hub| hub.close(holder, session))
                    }
                }
            },
        ));
    }
}
