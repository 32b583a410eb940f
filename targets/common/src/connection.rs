//! What a protocol offers to whoever owns its socket.

use std::net::SocketAddr;
use std::time::Duration;

use crate::{Backend, Outbox};

/// From accepting a connection until its host has logged in.
pub const LOGIN_TIME_MAX: Duration = Duration::from_secs(15);

/// A connection's commands beyond this much data wait their turn, apart from the data that they bring unasked.
pub const BUFFERED_BYTES_MAX: usize = 16 << 20;

#[derive(Clone, Copy, Debug)]
pub struct Endpoints {
    /// The address by which the host reached us.
    pub local: SocketAddr,
    pub peer: SocketAddr,
}

/// One TCP connection. Any call that takes `&mut self` may leave work and output.
#[expect(async_fn_in_trait, reason = "the futures stay on their reactor")]
pub trait Connection: 'static {
    /// Something to [`Self::perform`], concurrently with other work, and then give to [`Self::finish`].
    type Work;

    /// `now` is the time on any monotonic clock that [`Self::tick`] is given too.
    fn new(endpoints: Endpoints, now: Duration) -> Self;

    fn wants_input(&self) -> bool;
    fn receive(&mut self, input: &[u8]);

    fn outbox(&self) -> &Outbox;
    fn sent(&mut self, bytes: usize);

    fn next_work(&mut self) -> Option<Self::Work>;
    async fn perform(work: &mut Self::Work, backend: &impl Backend);
    fn finish(&mut self, work: Self::Work);

    /// Enforces the time limits, and sends notices. Call it about once a second.
    fn tick(&mut self, now: Duration);
    fn is_logged_in(&self) -> bool;
    /// If so, send what is left in the outbox, and close the socket.
    fn has_ended(&self) -> bool;
    /// Drops the work that has not begun, and leaves the session. Call it when the socket closes.
    fn close(&mut self);
}

/// Moves bytes from `input` to the unfilled part of `into`, and says whether it is full now.
#[inline]
pub fn fill(into: &mut [u8], filled: &mut usize, input: &mut &[u8]) -> bool {
    let taken;
    (taken, *input) = input.split_at(input.len().min(into.len() - *filled));
    into[*filled..][..taken.len()].copy_from_slice(taken);
    *filled += taken.len();
    *filled == into.len()
}
