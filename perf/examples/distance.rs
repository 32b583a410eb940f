//! A TCP proxy that stands for a long link: `distance TARGET ONE-WAY-MILLISECONDS BITS-PER-SECOND`. It prints the
//! address on loopback that it listens on.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};

const PIECE_BYTES: usize = 64 << 10;
const PIECES_MAX: usize = 4096;

/// Each piece leaves once the link has sent those before it, and then takes `delay`.
fn carry(mut from: TcpStream, mut to: TcpStream, delay: Duration, bits_per_second: f64) {
    let (link, arrivals) = mpsc::sync_channel(PIECES_MAX);
    thread::spawn(move || {
        let (mut piece, mut free_at) = (vec![0; PIECE_BYTES], Instant::now());
        while let Ok(len @ 1..) = from.read(&mut piece) {
            free_at =
                free_at.max(Instant::now()) + Duration::from_secs_f64(8.0 * len as f64 / bits_per_second);
            if link.send((free_at + delay, piece[..len].to_vec())).is_err() {
                return;
            }
        }
    });
    thread::spawn(move || {
        let _ = arrivals.iter().try_for_each(|(due, piece)| {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            to.write_all(&piece)
        });
        to.shutdown(Shutdown::Write)
    });
}

fn main() -> Result<()> {
    let [_, target, milliseconds, bits] = &Vec::from_iter(std::env::args())[..] else {
        bail!("usage: distance TARGET ONE-WAY-MILLISECONDS BITS-PER-SECOND");
    };
    let (delay, bits_per_second) = (Duration::from_millis(milliseconds.parse()?), bits.parse()?);
    let listener = TcpListener::bind("127.0.0.1:0")?;
    println!("{}", listener.local_addr()?);
    for near in listener.incoming() {
        let (near, Ok(far)) = (near?, TcpStream::connect(target)) else { continue };
        near.set_nodelay(true).and(far.set_nodelay(true))?;
        carry(near.try_clone()?, far.try_clone()?, delay, bits_per_second);
        carry(far, near, delay, bits_per_second);
    }
    Ok(())
}
