//! `crowd NVME HTTP VOLUMES NVME HTTP VOLUMES`: loads two daemons in turn, with a host on each of their volumes, and
//! compares the time that their reactors take for a request.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tierline_nvme::command::opcode;
use tierline_perf::host::{Host, Target};
use tierline_reactor::Payload;

/// This many hosts, picked anew each time, have as many requests in flight each.
const BURST: usize = 8;
const FILL_BYTES: usize = 128 << 10;

struct Crowd {
    http: String,
    hosts: Vec<Host>,
}

impl Crowd {
    fn join(arguments: &[String]) -> Result<Self> {
        let connect = |number: usize| {
            let target =
                Target::new(arguments[0].parse()?, &format!("nqn.2026-12.io.tierline:tank:v{number}"));
            let mut host = Host::connect(&Target { keep_alive: Duration::ZERO, ..target })?;
            (0..host.size_bytes())
                .step_by(FILL_BYTES)
                .try_for_each(|offset| host.write(offset, &[1; FILL_BYTES]))?;
            Ok(host)
        };
        Ok(Self {
            http: arguments[1].clone(),
            hosts: (1..=arguments[2].parse()?).map(connect).collect::<Result<_>>()?,
        })
    }

    fn busy_seconds(&self) -> Result<f64> {
        let (mut stream, mut metrics) = (TcpStream::connect(&self.http)?, String::new());
        stream.write_all(b"GET /metrics HTTP/1.0\r\nHost: localhost\r\n\r\n")?;
        stream.read_to_string(&mut metrics)?;
        let line = metrics.lines().find(|line| line.starts_with("tierline_reactor_busy_seconds_total"));
        Ok(line.and_then(|line| line.rsplit(' ').next()).context("the reactor has no metric")?.parse()?)
    }

    /// In microseconds, for random requests of 4 KiB of which 70% are reads.
    fn cost(&mut self, duration: Duration) -> Result<f64> {
        let (before, began, mut requests) = (self.busy_seconds()?, Instant::now(), 0);
        while began.elapsed() < duration {
            let picked: [_; BURST] = std::array::from_fn(|_| fastrand::usize(..self.hosts.len()));
            for index in picked {
                let host = &mut self.hosts[index];
                for _ in 0..BURST {
                    let opcode = if fastrand::u8(..10) < 7 { opcode::READ } else { opcode::WRITE };
                    let command = host.command(opcode, fastrand::u64(..host.size_bytes()) & !4095, 4096);
                    host.queues[0].submit(command, Payload::recycled(0, 4096), 0);
                }
                while host.queues[0].has_output() {
                    host.queues[0].exchange()?;
                }
            }
            for index in picked.into_iter().flat_map(|index| [index; BURST]) {
                requests += self.hosts[index].wait()?.succeeded().map(|_| 1)?;
            }
        }
        Ok((self.busy_seconds()? - before) * 1e6 / f64::from(requests))
    }
}

fn main() -> Result<()> {
    let setting = |name, default| std::env::var(name).map_or(Ok(default), |value| value.parse::<usize>());
    let (arguments, duration) = (
        std::env::args().skip(1).collect::<Vec<_>>(),
        Duration::from_secs(setting("ROUND_SECONDS", 3)? as u64),
    );
    let mut crowds = arguments.chunks(3).map(Crowd::join).collect::<Result<Vec<_>>>()?;
    // Devices in memory are slow until each page has been written once.
    for crowd in &mut crowds {
        crowd.cost(Duration::from_millis(150 * crowd.hosts.len() as u64))?;
    }
    for round in 0..setting("ROUNDS", 9)? {
        let mut costs = [0.0; 2];
        for turn in [round % 2, 1 - round % 2] {
            costs[turn] = crowds[turn].cost(duration)?;
        }
        println!("{:.2} {:.2} {:.3}", costs[0], costs[1], costs[1] / costs[0]);
    }
    Ok(())
}
