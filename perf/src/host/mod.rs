//! An NVMe/TCP host for namespace 1 of a subsystem.

mod queue;

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
pub use queue::{Finished, Queue};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tierline_nvme::command::{
    ANY_CONTROLLER, Command, ConnectData, DEALLOCATE, DatasetRange, LOG_DISCOVERY, fabrics, feature, opcode,
    padded, property, unpadded,
};
use tierline_nvme::identify::{
    ControllerData, DiscoveryHeader, DiscoveryRecord, IDENTIFY_BYTES, NamespaceData, structure,
};
use tierline_nvme::pdu::Digests;
use tierline_nvme::{DISCOVERY_NQN, Status};
use tierline_reactor::Payload;
use zerocopy::{FromBytes, FromZeros, IntoBytes};

pub const DEFAULT_HOST_NQN: &str = "nqn.2026-12.io.tierline:bench";
/// How long the target may leave us without any answer.
const SILENCE_MAX: Duration = Duration::from_secs(60);

#[derive(Clone, Debug)]
pub struct Target {
    pub address: SocketAddr,
    pub nqn: String,
    pub host_nqn: String,
    pub digests: bool,
    pub queues: u16,
    /// Of each I/O queue.
    pub depth: u16,
    pub keep_alive: Duration,
}

impl Target {
    pub fn new(address: SocketAddr, nqn: &str) -> Self {
        let keep_alive = Duration::from_secs(30);
        Self {
            address,
            nqn: nqn.into(),
            host_nqn: DEFAULT_HOST_NQN.into(),
            digests: false,
            queues: 1,
            depth: 64,
            keep_alive,
        }
    }

    /// The subsystems that this host may use.
    pub fn discover(&self) -> Result<Vec<String>> {
        let (mut admin, ..) = Self { nqn: DISCOVERY_NQN.into(), ..self.clone() }.enable(&[1; 16])?;
        let mut page = |index: u64| {
            let dword10 = (u32::from(LOG_DISCOVERY) | 255 << 16).into();
            let command = Command {
                opcode: opcode::GET_LOG_PAGE,
                dword10,
                dword12: (index as u32 * 1024).into(),
                ..Command::default()
            };
            admin.call(command, Payload::recycled(0, 1024))
        };
        let records = DiscoveryHeader::ref_from_bytes(page(0)?.payload.bytes())
            .map_or(0, |header| header.records.get());
        let nqn = |done: Finished| {
            let record = DiscoveryRecord::ref_from_bytes(done.payload.bytes()).ok();
            record
                .filter(|record| record.kind == DiscoveryRecord::NVM_SUBSYSTEM)
                .map(|record| unpadded(&record.nqn))
        };
        (1..=records.min(65_536)).filter_map(|index| page(index).map(nqn).transpose()).collect()
    }

    fn connect_queue(
        &self,
        host_id: &[u8; 16],
        controller: u16,
        id: u16,
        entries: u16,
    ) -> Result<(Queue, u16)> {
        let mut queue = Queue::open(self.address, Digests { header: self.digests, data: self.digests })?;
        let data = ConnectData {
            host_id: *host_id,
            controller: controller.into(),
            subsystem_nqn: padded(&self.nqn, 0),
            host_nqn: padded(&self.host_nqn, 0),
            ..ConnectData::new_zeroed()
        };
        let keep_alive = if id == 0 { self.keep_alive.as_millis() as u32 } else { 0 };
        let command =
            fabrics_command(fabrics::CONNECT, [u32::from(id) << 16, u32::from(entries - 1), keep_alive]);
        let done = queue.call(command, Payload::copy_of(0, data.as_bytes())).map_err(|error| match error
            .downcast_ref()
        {
            Some(&Status::CONNECT_INVALID_HOST) => {
                error.context(format!("{} does not admit the host {}; pass --host", self.nqn, self.host_nqn))
            }
            _ => error.context(format!("{} refused to connect us to {}", self.address, self.nqn)),
        })?;
        Ok((queue, done.result as u16))
    }

    /// Returns the admin queue of a new controller, the controller's identifier, and its largest queue.
    fn enable(&self, host_id: &[u8; 16]) -> Result<(Queue, u16, u32)> {
        const ENABLE_WITH_STANDARD_ENTRIES: u32 = 1 | 6 << 16 | 4 << 20;
        let (mut admin, controller) = self.connect_queue(host_id, ANY_CONTROLLER, 0, 32)?;
        let mut call = |kind, dwords| {
            admin.call(fabrics_command(kind, dwords), Payload::default()).map(|done| done.result)
        };
        let entries_max = u32::from(call(fabrics::PROPERTY_GET, [1, property::CAPABILITIES, 0])? as u16) + 1;
        call(fabrics::PROPERTY_SET, [0, property::CONFIGURATION, ENABLE_WITH_STANDARD_ENTRIES])?;
        let began = Instant::now();
        while call(fabrics::PROPERTY_GET, [0, property::STATUS, 0])? & 1 == 0 {
            ensure!(began.elapsed() < SILENCE_MAX, "the controller does not become ready");
        }
        Ok((admin, controller, entries_max))
    }
}

fn fabrics_command(kind: u8, [dword10, dword11, dword12]: [u32; 3]) -> Command {
    let (dword10, dword11, dword12) = (dword10.into(), dword11.into(), dword12.into());
    Command {
        opcode: opcode::FABRICS,
        namespace: u32::from(kind).into(),
        dword10,
        dword11,
        dword12,
        ..Command::default()
    }
}

pub struct Host {
    pub admin: Queue,
    pub queues: Vec<Queue>,
    pub controller: ControllerData,
    pub namespace: NamespaceData,
    keep_alive: Duration,
    kept_alive: Instant,
}

impl Host {
    pub fn connect(target: &Target) -> Result<Self> {
        let host_id = tierline_reactor::random::bytes();
        let (mut admin, id, entries_max) = target.enable(&host_id)?;
        let depth = u32::from(target.depth);
        ensure!(
            depth < entries_max,
            "the target allows a depth of {} on each queue; use more --queues",
            entries_max - 1
        );

        let mut identify = |structure: u8, namespace: u32| {
            let command = Command {
                opcode: opcode::IDENTIFY,
                namespace: namespace.into(),
                dword10: u32::from(structure).into(),
                ..Command::default()
            };
            admin.call(command, Payload::recycled(0, IDENTIFY_BYTES)).map(|done| done.payload)
        };
        let (mut controller, mut namespace) = (ControllerData::new_zeroed(), NamespaceData::new_zeroed());
        controller.as_mut_bytes().copy_from_slice(identify(structure::CONTROLLER, 0)?.bytes());
        namespace
            .as_mut_bytes()
            .copy_from_slice(identify(structure::NAMESPACE, 1).context("there is no namespace 1")?.bytes());

        let (dword10, dword11) = (
            u32::from(feature::NUMBER_OF_QUEUES).into(),
            (u32::from(target.queues.saturating_sub(1)) * 0x1_0001).into(),
        );
        let granted = admin.call(
            Command { opcode: opcode::SET_FEATURES, dword10, dword11, ..Command::default() },
            Payload::default(),
        )?;
        let granted = u32::from(granted.result as u16) + 1;
        ensure!(granted >= target.queues.into(), "the target allows {granted} queues");
        let mut queues = Vec::new();
        for queue in 1..=target.queues {
            let (mut queue, _) = target.connect_queue(&host_id, id, queue, target.depth + 1)?;
            queue.in_capsule_max =
                (controller.command_capsule_size.get() as usize * 16).saturating_sub(size_of::<Command>());
            queues.push(queue);
        }
        let host = Self {
            admin,
            queues,
            controller,
            namespace,
            keep_alive: target.keep_alive,
            kept_alive: Instant::now(),
        };
        ensure!(
            (9..=16).contains(&host.sector_log2()) && host.size_bytes() > 0,
            "namespace 1 has no usable format"
        );
        Ok(host)
    }

    fn sector_log2(&self) -> u8 {
        self.namespace.formats[usize::from(self.namespace.format & 0xf)].size_log2
    }

    pub fn sector_bytes(&self) -> u64 {
        1 << self.sector_log2()
    }

    pub fn size_bytes(&self) -> u64 {
        self.namespace.size.get().saturating_mul(self.sector_bytes())
    }

    pub fn transfer_bytes_max(&self) -> u64 {
        4096 << if self.controller.transfer_max == 0 { 8 } else { self.controller.transfer_max.min(8) }
    }

    /// A read, write or write of zeroes.
    pub fn command(&self, opcode: u8, offset: u64, len: u64) -> Command {
        let (first, count) = (offset >> self.sector_log2(), len >> self.sector_log2());
        let (dword10, dword11, dword12) =
            ((first as u32).into(), ((first >> 32) as u32).into(), (count as u32 - 1).into());
        Command { opcode, namespace: 1.into(), dword10, dword11, dword12, ..Command::default() }
    }

    pub fn read(&mut self, offset: u64, len: usize) -> Result<Payload> {
        let command = self.command(opcode::READ, offset, len as u64);
        Ok(self.call(command, Payload::recycled(0, len))?.payload)
    }

    pub fn write(&mut self, offset: u64, data: &[u8]) -> Result<()> {
        self.call(self.command(opcode::WRITE, offset, data.len() as u64), Payload::copy_of(0, data)).map(drop)
    }

    pub fn deallocate(&mut self, offset: u64, len: u64) -> Result<()> {
        let (first, end) = (offset >> self.sector_log2(), (offset + len) >> self.sector_log2());
        for first in (first..end).step_by(1 << 24) {
            let range = DatasetRange {
                attributes: 0.into(),
                sectors: ((end - first).min(1 << 24) as u32).into(),
                first: first.into(),
            };
            let command = Command {
                opcode: opcode::DATASET_MANAGEMENT,
                namespace: 1.into(),
                dword11: DEALLOCATE.into(),
                ..Command::default()
            };
            self.call(command, Payload::copy_of(0, range.as_bytes()))?;
        }
        Ok(())
    }

    /// Runs one I/O command, while no other is in flight. A failed status is the error.
    pub fn call(&mut self, command: Command, payload: Payload) -> Result<Finished> {
        self.queues[0].submit(command, payload, 0);
        self.wait()?.succeeded()
    }

    /// Moves data on every queue until a command finishes.
    pub fn wait(&mut self) -> Result<Finished> {
        let began = Instant::now();
        loop {
            if let Some(done) = self.queues.iter_mut().find_map(Queue::next_finished) {
                return Ok(done);
            }
            let mut moved = false;
            for queue in &mut self.queues {
                moved |= queue.exchange()?;
            }
            if !moved {
                ensure!(began.elapsed() < SILENCE_MAX, "the target has not answered for {SILENCE_MAX:?}");
                wait_for(&self.queues, Duration::from_millis(200))?;
            }
            self.keep_alive()?;
        }
    }

    /// Sends a keep-alive if one is due.
    pub fn keep_alive(&mut self) -> Result<()> {
        if !self.keep_alive.is_zero() && self.kept_alive.elapsed() > self.keep_alive / 3 {
            self.admin
                .call(Command { opcode: opcode::KEEP_ALIVE, ..Command::default() }, Payload::default())?;
            self.kept_alive = Instant::now();
        }
        Ok(())
    }
}

/// Sleeps until one of up to 64 queues can move data.
fn wait_for(queues: &[Queue], limit: Duration) -> Result<()> {
    let mut sockets: [_; 64] = std::array::from_fn(|index| {
        let queue = &queues[index.min(queues.len() - 1)];
        PollFd::new(
            queue.socket(),
            if queue.has_output() { PollFlags::IN | PollFlags::OUT } else { PollFlags::IN },
        )
    });
    let limit = Timespec::try_from(limit).map_err(|error| anyhow!(error))?;
    match poll(&mut sockets[..queues.len().min(64)], Some(&limit)) {
        Ok(_) | Err(rustix::io::Errno::INTR) => Ok(()),
        Err(error) => bail!(error),
    }
}
