//! The host's end of one queue.

use std::collections::VecDeque;
use std::io::{ErrorKind, IoSlice, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use slab::Slab;
use tierline_nvme::Status;
use tierline_nvme::command::{Command, Sgl};
use tierline_nvme::decoder::{Decoder, Piece};
use tierline_nvme::output::Output;
use tierline_nvme::pdu::{Digests, FLAG_LAST, FLAG_SUCCESS, Fatal, Initialize, Pdu, Transfer};
use tierline_reactor::Payload;

use super::{SILENCE_MAX, wait_for};

#[derive(Debug)]
pub struct Finished {
    /// What the submitter called it.
    pub token: usize,
    pub status: Status,
    pub result: u64,
    pub payload: Payload,
}

impl Finished {
    pub fn succeeded(self) -> Result<Self> {
        if self.status == Status::SUCCESS { Ok(self) } else { Err(self.status.into()) }
    }
}

struct Outstanding {
    token: usize,
    payload: Payload,
    /// What a successful command has yet to receive.
    missing: usize,
}

pub struct Queue {
    socket: TcpStream,
    input: Vec<u8>,
    decoder: Decoder,
    output: Output,
    pub in_capsule_max: usize,
    /// 0 until the target has answered our opening.
    transfer_max: usize,
    outstanding: Slab<Outstanding>,
    /// The command whose data is arriving, and whether that completes it.
    receiving: (usize, bool),
    finished: VecDeque<Finished>,
}

impl Queue {
    pub fn open(address: SocketAddr, digests: Digests) -> Result<Self> {
        let socket = TcpStream::connect_timeout(&address, Duration::from_secs(10))
            .with_context(|| format!("cannot reach {address}"))?;
        socket.set_nodelay(true)?;
        socket.set_nonblocking(true)?;
        let mut queue = Self {
            socket,
            input: vec![0; 256 << 10],
            decoder: Decoder::default(),
            output: Output::default(),
            in_capsule_max: 8192,
            transfer_max: 0,
            outstanding: Slab::with_capacity(256),
            receiving: (0, false),
            finished: VecDeque::with_capacity(256),
        };
        queue.output.push(&Pdu::InitializeRequest(Initialize::new(digests, 0)), 0, &[]);
        queue.exchange_until(|queue| queue.transfer_max > 0)?;
        ensure!(queue.decoder.digests == digests, "the target does not support digests");
        Ok(queue)
    }

    pub fn socket(&self) -> &TcpStream {
        &self.socket
    }

    pub fn has_output(&self) -> bool {
        !self.output.outbox.is_empty()
    }

    pub fn in_flight(&self) -> usize {
        self.outstanding.len() + self.finished.len()
    }

    /// Queues a command with its data, or with room for it. Returns its identifier.
    pub fn submit(&mut self, mut command: Command, payload: Payload, token: usize) -> u16 {
        let data = payload.bytes();
        let in_capsule = command.sends_data() && (1..=self.in_capsule_max).contains(&data.len());
        command.id = (self.outstanding.vacant_key() as u16).into();
        command.flags |= 1 << 6;
        command.sgl = Sgl {
            len: (data.len() as u32).into(),
            kind: if in_capsule { Sgl::IN_CAPSULE } else { Sgl::TRANSPORT },
            ..Sgl::default()
        };
        self.output.push(&Pdu::Command(command), 0, if in_capsule { data } else { &[] });
        let missing = if command.sends_data() { 0 } else { data.len() };
        self.outstanding.insert(Outstanding { token, payload, missing }) as u16
    }

    pub fn next_finished(&mut self) -> Option<Finished> {
        self.finished.pop_front()
    }

    /// Waits for the next command to finish.
    pub fn wait(&mut self) -> Result<Finished> {
        self.exchange_until(|queue| !queue.finished.is_empty())?;
        self.next_finished().context("no command has finished")
    }

    /// Runs one command, while no other is about to finish. A failed status is the error.
    pub fn call(&mut self, command: Command, payload: Payload) -> Result<Finished> {
        self.submit(command, payload, 0);
        self.wait()?.succeeded()
    }

    fn exchange_until(&mut self, condition: impl Fn(&Self) -> bool) -> Result<()> {
        let began = Instant::now();
        while !condition(self) {
            if !self.exchange()? {
                ensure!(began.elapsed() < SILENCE_MAX, "the target has not answered for {SILENCE_MAX:?}");
                wait_for(std::slice::from_ref(self), Duration::from_secs(1))?;
            }
        }
        Ok(())
    }

    /// Sends and receives what it can without waiting. Says whether anything moved.
    pub fn exchange(&mut self) -> Result<bool> {
        let unless_blocked = |result: std::io::Result<usize>| match result {
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => Ok(0),
            Ok(0) => bail!("the target closed the connection"),
            other => other.context("the connection to the target broke"),
        };
        let mut sent = 0;
        if self.has_output() {
            sent = unless_blocked(
                self.socket.write_vectored(self.output.outbox.gather(&mut [IoSlice::new(&[])])),
            )?;
            self.output.outbox.advance(sent);
        }
        let mut input = std::mem::take(&mut self.input);
        let received = unless_blocked(self.socket.read(&mut input))
            .and_then(|received| self.receive(&input[..received]).map(|()| received));
        self.input = input;
        Ok(sent + received? > 0)
    }

    fn receive(&mut self, mut input: &[u8]) -> Result<()> {
        while let Some(piece) = self.decoder.next(&mut input)? {
            match piece {
                Piece::Header { pdu, flags, data_len } => self.on_header(pdu, flags, data_len)?,
                Piece::Data(data) => {
                    let Outstanding { payload, missing, .. } = &mut self.outstanding[self.receiving.0];
                    let start = payload.bytes().len() - *missing;
                    payload.bytes_mut()[start..][..data.len()].copy_from_slice(data);
                    *missing -= data.len();
                }
                Piece::End { intact: false } => bail!("a data digest is wrong"),
                Piece::End { .. } if self.receiving.1 => self.finish(self.receiving.0, Status::SUCCESS, 0)?,
                Piece::End { .. } => {}
            }
        }
        Ok(())
    }

    fn on_header(&mut self, pdu: Pdu, flags: u8, data_len: usize) -> Result<()> {
        match pdu {
            Pdu::ControllerTerminate(report) => bail!(Fatal::Terminated(report.status.get())),
            Pdu::ControllerData(transfer) => {
                let command = self
                    .outstanding
                    .get(transfer.command.get().into())
                    .context("data came for no command")?;
                let expected = command.payload.bytes().len() - command.missing;
                ensure!(
                    transfer.offset.get() as usize == expected && data_len <= command.missing,
                    Fatal::OutOfRange
                );
                self.receiving = (transfer.command.get().into(), flags & FLAG_SUCCESS != 0);
            }
            _ if data_len > 0 => bail!(Fatal::LimitExceeded),
            Pdu::InitializeResponse(response) => {
                (self.decoder.digests, self.output.digests) = (response.digests(), response.digests());
                self.output.alignment = (usize::from(response.alignment & 31) + 1) * 4;
                self.transfer_max = response.limit.get().max(4096) as usize;
            }
            Pdu::Response(completion) => self.finish(
                completion.id.get().into(),
                Status::from_field(completion.status.get()),
                completion.result.get(),
            )?,
            Pdu::ReadyToTransfer(request) => {
                let (start, len) = (request.offset.get() as usize, request.len.get() as usize);
                let command = self.outstanding.get(request.command.get().into());
                let data = command
                    .and_then(|command| command.payload.bytes().get(start..start + len))
                    .context("the target asked for data that no command has")?;
                for (offset, part) in (start..).step_by(self.transfer_max).zip(data.chunks(self.transfer_max))
                {
                    let transfer = Transfer {
                        offset: (offset as u32).into(),
                        len: (part.len() as u32).into(),
                        ..request
                    };
                    self.output.push(
                        &Pdu::HostData(transfer),
                        if offset + part.len() == start + len { FLAG_LAST } else { 0 },
                        part,
                    );
                }
            }
            _ => bail!(Fatal::Sequence),
        }
        Ok(())
    }

    fn finish(&mut self, id: usize, status: Status, result: u64) -> Result<()> {
        let Outstanding { token, payload, missing } =
            self.outstanding.try_remove(id).context("a response came for no command")?;
        ensure!(status != Status::SUCCESS || missing == 0, "a command succeeded without all its data");
        self.finished.push_back(Finished { token, status, result, payload });
        Ok(())
    }
}
