//! Persistent reservations, by which a disk itself keeps a machine from writing to it.

use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use rustix::ioctl::{IoctlOutput, Opcode, ioctl, opcode};

use super::IoError;
use crate::time;
use crate::uring::Target;

/// The error of a command, a write or a flush that a reservation forbids.
pub const RESERVATION_CONFLICT: IoError = IoError::BADE;

const POLL_INTERVAL: Duration = Duration::from_millis(2);
const IGNORE_KEY: u32 = 1;
/// Anyone reads, and each path that is registered writes. No one path holds it, which suits multipath.
const WRITE_EXCLUSIVE_ALL_REGISTRANTS: u32 = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReservationCommand {
    Register,
    /// Only those that are registered may write from then on.
    Reserve,
    /// Ends the registrations that have this key, and aborts their commands.
    Preempt(u64),
    /// The reservation ends with the last registration.
    Unregister,
}

/// A whole disk that may have reservations.
pub trait Reservable: Send + Sync {
    /// `key` is this machine's. It is for a reactor.
    fn execute(
        &self,
        key: u64,
        command: ReservationCommand,
    ) -> Pin<Box<dyn Future<Output = Result<(), IoError>>>>;
}

/// A block device of the kernel.
pub(super) struct KernelDisk(Arc<Target>);

impl KernelDisk {
    /// Older kernels would pass a partition's commands on to its disk.
    pub fn of(target: &Arc<Target>) -> Option<Self> {
        let number = target.file.metadata().ok().filter(|_| target.is_block_device)?.rdev();
        let folder = format!("/sys/dev/block/{}:{}", rustix::fs::major(number), rustix::fs::minor(number));
        let folder = std::path::Path::new(&folder);
        (folder.exists() && !folder.join("partition").exists()).then(|| Self(target.clone()))
    }
}

impl Reservable for KernelDisk {
    fn execute(
        &self,
        key: u64,
        command: ReservationCommand,
    ) -> Pin<Box<dyn Future<Output = Result<(), IoError>>>> {
        let target = self.0.clone();
        Box::pin(async move {
            let thread = std::thread::Builder::new().spawn(move || send(&target.file, key, command));
            let thread = thread.map_err(|_| IoError::AGAIN)?;
            while !thread.is_finished() {
                time::sleep(POLL_INTERVAL).await;
            }
            thread.join().unwrap_or(Err(IoError::IO))
        })
    }
}

/// An ioctl of `linux/pr.h`, whose argument is one or two keys and then two words.
struct Call<const KEYS: usize>(u8, Argument<KEYS>);

#[repr(C)]
struct Argument<const KEYS: usize>([u64; KEYS], [u32; 2]);

// SAFETY: the opcode has the size of the argument, which has the kernel's layout and is only read.
unsafe impl<const KEYS: usize> rustix::ioctl::Ioctl for Call<KEYS> {
    type Output = IoctlOutput;
    const IS_MUTATING: bool = false;

    fn opcode(&self) -> Opcode {
        opcode::write::<Argument<KEYS>>(b'p', self.0)
    }

    fn as_ptr(&mut self) -> *mut std::ffi::c_void {
        (&raw mut self.1).cast()
    }

    unsafe fn output_from_ptr(status: IoctlOutput, _: *mut std::ffi::c_void) -> Result<IoctlOutput, IoError> {
        Ok(status)
    }
}

fn send(file: &File, key: u64, command: ReservationCommand) -> Result<(), IoError> {
    let (disk, kind) = (file.as_fd(), [WRITE_EXCLUSIVE_ALL_REGISTRANTS, 0]);
    // SAFETY: each number goes with the structure that `linux/pr.h` gives it.
    let status = unsafe {
        match command {
            ReservationCommand::Register => ioctl(disk, Call(200, Argument([0, key], [IGNORE_KEY, 0]))),
            ReservationCommand::Unregister => ioctl(disk, Call(200, Argument([key, 0], [0, 0]))),
            ReservationCommand::Reserve => ioctl(disk, Call(201, Argument([key], kind))),
            ReservationCommand::Preempt(victim) => ioctl(disk, Call(204, Argument([key, victim], kind))),
        }
    };
    // Older kernels return the status as SCSI or NVMe gave it, and later ones always as SCSI would.
    match status? {
        0 => Ok(()),
        status if status & 0xff == 0x18 || status & 0x7ff == 0x83 => Err(RESERVATION_CONFLICT),
        _ => Err(IoError::IO),
    }
}
