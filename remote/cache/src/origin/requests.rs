//! What a cache asks of its origin. Each request is admitted, limited and counted as a host's is.

use std::rc::Rc;

use futures::future::join_all;
use tierline_datapath::Extent;
use tierline_datapath::io::change::{Change, How, comparison};
use tierline_datapath::io::quiescer::Effect;
use tierline_datapath::util::range_locks::Access;
use tierline_datapath::volume::lane::Operation;
use tierline_format::Failure;
use tierline_format::address::BlockSet;
use tierline_policies::caching::Arrival;
use tierline_reactor::{Buffer, Payload};

use super::{Holder, Hub, Session};
use crate::wire::{Message, Reply, Request};
use crate::{BLOCK, CHUNK, blocks_in, lock_range};

impl Hub {
    pub(super) async fn serve(
        self: Rc<Self>,
        holder: Rc<Holder>,
        session: Rc<Session>,
        number: u64,
        request: Request,
    ) {
        let cost = request.cost();
        // Nothing else runs between the end of a lock and the reply.
        let reply = match request {
            Request::Fetch { chunk, wanted } => self.fetch(&holder, chunk, wanted).await,
            Request::Change { .. } if session.read_only => Err(Failure::ReadOnly),
            Request::Change { how, offset, len, is_sequential, data } => {
                let arrival = if is_sequential { Arrival::SequentialWrite } else { Arrival::RandomWrite };
                let kind = self.volume.recents.classify(true, offset, len);
                let change = Change { how, offset, len, arrival, kind, durable: true };
                self.change_for(&holder, &session, change, data).await
            }
            Request::Extent { offset } => (self.engine.extent(self.volume.handle, offset).await)
                .map(|Extent { end, is_written }| Reply::Extent { end, is_written }),
        };
        holder.requested.update(|requested| requested - cost);
        session.outbox.send(Message::Reply(number, reply.map_err(Into::into)));
    }

    async fn fetch(&self, holder: &Holder, chunk: u64, wanted: BlockSet) -> Result<Reply, Failure> {
        let span = wanted.runs().reduce(|first, last| first.start..last.end).ok_or(Failure::Range)?;
        let (engine, volume, span) = (&self.engine, &*self.volume, blocks_in(chunk, span));
        if span.end * BLOCK > volume.size_bytes.get() {
            return Err(Failure::Range);
        }
        let _guard = self.locks.lock(0, lock_range(&span), Access::Shared).await;
        let offset = chunk * CHUNK;
        let written = engine.ask(volume, offset, Operation::Survey { offset }).await?.common(wanted);
        let read = async |run: std::ops::Range<usize>| {
            let mut data = Payload::recycled(offset + run.start as u64 * BLOCK, run.len() * BLOCK as usize);
            engine.read(volume.handle, &mut data).await.map(|()| data)
        };
        let mut data = Vec::with_capacity((written.count() * BLOCK) as usize);
        for run in join_all(written.runs().map(read)).await {
            data.extend_from_slice(run?.bytes());
        }
        if holder.notes.is_some() {
            // A crash must not take back what a cache holds.
            engine
                .call(volume.owner_of(offset), volume, Operation::Flush, &mut Buffer::default(), 0..0)
                .await?;
            wanted.runs().for_each(|run| holder.grant.borrow_mut().delegate(blocks_in(chunk, run)));
        }
        holder.counts.borrow_mut().blocks_sent += written.count();
        Ok(Reply::Blocks { written, data })
    }

    async fn change_for(
        &self,
        holder: &Holder,
        session: &Session,
        change: Change,
        data: Vec<u8>,
    ) -> Result<Reply, Failure> {
        let Change { how, offset, len, .. } = change;
        let effect = if how == How::Discard { Effect::Discard } else { Effect::Write };
        let mut in_flight = self.engine.admit(self.volume.handle, effect, offset, len).await?;
        in_flight.leave();
        let mut buffer = match how {
            How::Discard => Buffer::default(),
            How::CompareAndWrite => comparison(offset, &data[..data.len() / 2], &data[data.len() / 2..])?,
            How::Write | How::SetBits => Payload::copy_of(offset, &data).pages,
        };
        drop(data);
        self.change(change, &mut buffer, Some((holder.number, session.id))).await?;
        if how == How::Write {
            holder.grant.borrow_mut().delegate(change.blocks());
        }
        if how != How::Discard {
            self.volume.count_write(in_flight.times.0, offset, len);
        }
        Ok(Reply::Changed)
    }
}
