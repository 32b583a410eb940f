//! Frames over a TLS connection, and carrying a session between that and the engine.

use std::io::{self, ErrorKind};
use std::time::Duration;

use futures::FutureExt;
use tierline_remote::wire::{self, Framed, Message};
use tierline_remote::{Link, Outgoing};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::sleep;
use tokio_rustls::TlsStream;

/// How long the connection of a session that has ended has for its last words.
pub const FAREWELL_TIME_MAX: Duration = Duration::from_secs(1);
/// What an error ends with if the peer has closed the connection.
pub const HUNG_UP: &str = "it has hung up";
const BATCH_BYTES: usize = 64 << 10;

pub struct Connection {
    stream: TlsStream<TcpStream>,
    /// What has come, and is not decoded yet.
    input: Vec<u8>,
}

async fn read_more(
    stream: &mut (impl AsyncRead + Unpin),
    input: &mut Vec<u8>,
    room: usize,
) -> io::Result<()> {
    input.reserve(room);
    match stream.read_buf(input).await {
        Ok(1..) => Ok(()),
        Err(error) if error.kind() != ErrorKind::UnexpectedEof => Err(error),
        _ => Err(io::Error::new(ErrorKind::UnexpectedEof, HUNG_UP)),
    }
}

/// Takes up to `count` whole frames off `input`.
fn decode<T: Framed>(input: &mut Vec<u8>, count: usize) -> io::Result<Vec<T>> {
    let mut rest = &input[..];
    let values =
        std::iter::from_fn(|| wire::decode(&mut rest).transpose()).take(count).collect::<Result<_, _>>();
    let used = input.len() - rest.len();
    input.drain(..used);
    values.map_err(|malformed| io::Error::new(ErrorKind::InvalidData, malformed))
}

impl Connection {
    pub fn new(stream: TlsStream<TcpStream>) -> Self {
        Self { stream, input: Vec::new() }
    }

    pub async fn send(&mut self, value: &impl Framed) -> io::Result<()> {
        let mut frame = Vec::new();
        wire::encode(value, &mut frame);
        self.stream.write_all(&frame).await?;
        self.stream.flush().await
    }

    pub async fn receive<T: Framed>(&mut self, bytes_max: usize) -> io::Result<T> {
        while self.input.len() <= bytes_max {
            match decode(&mut self.input, 1)?.pop() {
                Some(value) => return Ok(value),
                None => read_more(&mut self.stream, &mut self.input, 1024).await?,
            }
        }
        Err(io::Error::new(ErrorKind::InvalidData, wire::Malformed))
    }

    /// Returns when the session has ended. `look` sees each message before the engine does, and may end it.
    pub async fn carry(self, link: &Link, mut outgoing: Outgoing, mut look: impl FnMut(&Message) -> bool) {
        let ((mut reader, mut writer), mut input) = (tokio::io::split(self.stream), self.input);
        let send = async {
            let mut output = Vec::new();
            while let Some(message) = outgoing.next().await {
                wire::encode(&message, &mut output);
                while output.len() < BATCH_BYTES
                    && let Some(Some(message)) = outgoing.next().now_or_never()
                {
                    wire::encode(&message, &mut output);
                }
                writer.write_all(&output).await?;
                writer.flush().await?;
                output.clear();
            }
            writer.shutdown().await
        };
        // It reads to the end, as closing a socket with unread input can lose what was sent last.
        let receive = async {
            loop {
                let messages = decode::<Message>(&mut input, 256)?;
                if messages.is_empty() {
                    read_more(&mut reader, &mut input, BATCH_BYTES).await?;
                } else if !messages.iter().all(&mut look) || link.deliver(messages).await.is_err() {
                    link.outbox.close();
                }
            }
        };
        let end = |result: io::Result<()>| {
            result.unwrap_or_else(|error| tracing::debug!("a link to a peer has ended: {error}"));
            link.outbox.close();
        };
        let has_ended = async {
            while !link.outbox.is_closed() {
                sleep(FAREWELL_TIME_MAX).await;
            }
            sleep(FAREWELL_TIME_MAX).await;
        };
        tokio::select! {
            _ = futures::future::join(send.map(end), receive.map(end)) => {}
            () = has_ended => {}
        }
    }
}
