use std::cell::RefCell;
use std::io::{IoSlice, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tierline_reactor::device::{Batch, Device, FileDevice, HddModel, IoError, MallocDevice};
use tierline_reactor::mailbox::Mailbox;
use tierline_reactor::sim::{self, SimDisk};
use tierline_reactor::sync::{Semaphore, Workers};
use tierline_reactor::{Buffer, Doorbell, spawn, time, uring};

fn on_reactor<T: 'static>(main: impl Future<Output = T> + 'static) -> T {
    uring::Reactor::install(&Doorbell::new().unwrap()).unwrap().run(main)
}

fn sparse_file(size: u64) -> tempfile::NamedTempFile {
    let file = tempfile::NamedTempFile::new().unwrap();
    file.as_file().set_len(size).unwrap();
    file
}

fn filled(byte: u8, len: usize) -> Buffer {
    let mut buffer = Buffer::recycled(len);
    buffer.fill(byte);
    buffer
}

#[test]
fn devices_return_what_was_written_and_refuse_what_is_outside() {
    let file = sparse_file(1 << 20);
    let malloc = || Arc::new(MallocDevice::new("malloc".into(), 1 << 20).unwrap());
    let devices: [Arc<dyn Device>; 3] =
        [Arc::new(FileDevice::open(file.path()).unwrap()), malloc(), Arc::new(HddModel::new(malloc()))];
    on_reactor(async move {
        for device in devices {
            let channel = device.channel();
            channel.write(8192, &filled(7, 8192)).await.unwrap();
            channel.flush().await.unwrap();
            let mut read = Buffer::recycled(12_288);
            channel.read(4096, &mut read).await.unwrap();
            assert_eq!((read[4095], read[4096], read[12_287]), (0, 7, 7), "{}", device.name());
            assert_eq!(channel.read((1 << 20) - 4096, &mut read).await, Err(IoError::INVAL));
        }
    });
}

#[test]
fn file_cannot_be_opened_twice() {
    let file = sparse_file(1 << 20);
    let _first = FileDevice::open(file.path()).unwrap();
    assert_eq!(FileDevice::open(file.path()).err().unwrap().kind(), std::io::ErrorKind::ResourceBusy);
}

/// The kernel charges written bytes to the thread that does the writing.
#[test]
fn sparse_file_is_written_by_the_kernel_and_not_by_the_reactor() {
    let written_by_this_thread = || {
        let counters = std::fs::read_to_string("/proc/thread-self/io").ok()?;
        counters.lines().find_map(|line| line.strip_prefix("write_bytes: ")?.parse::<u64>().ok())
    };
    let file = sparse_file(64 << 20);
    let device = FileDevice::open(file.path()).unwrap();
    let Some(before) = written_by_this_thread() else {
        return writeln!(std::io::stderr(), "skipped: this kernel has no I/O accounting").unwrap();
    };
    on_reactor(async move {
        let (channel, data) = (device.channel(), filled(1, 4096));
        // More requests than the ring has entries: into holes, then over allocated blocks.
        for _ in 0..2 {
            let mut batch = Batch::new();
            (0..2000).for_each(|block| batch.write(&*channel, block * 16_384, &data));
            batch.finish().await.unwrap();
        }
    });
    assert_eq!(written_by_this_thread(), Some(before));
    assert_eq!(std::fs::read(file.path()).unwrap().iter().filter(|byte| **byte == 1).count(), 2000 * 4096);
}

#[test]
fn mailboxes_keep_order_and_wake_a_sleeping_reactor() {
    let doorbell = Doorbell::new().unwrap();
    let mailbox = Mailbox::new(&doorbell, 8);
    let inbox = mailbox.clone();
    let reactor = uring::start(None, doorbell, || async move {
        for expected in 0..5000 {
            assert_eq!(inbox.receive().await, expected);
        }
    });
    for message in 0..5000 {
        if message % 500 == 0 {
            std::thread::sleep(Duration::from_millis(5));
        }
        while mailbox.send(message).is_err() {
            std::thread::yield_now();
        }
    }
    reactor.unwrap().join().unwrap();
}

#[test]
fn socket_echoes_more_than_its_buffers_hold_and_sees_the_end() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let mut sender = client.try_clone().unwrap();
    std::thread::spawn(move || {
        sender.write_all(&vec![9; 16 << 20]).unwrap();
        sender.shutdown(std::net::Shutdown::Write).unwrap();
    });
    let receiver = std::thread::spawn(move || client.read_to_end(&mut Vec::new()).unwrap());
    on_reactor(async move {
        let (socket, mut buffer) =
            (uring::Socket::new(listener.accept().unwrap().0).unwrap(), vec![0; 65_536]);
        loop {
            socket.readable().await;
            let mut rest = match socket.try_receive(&mut buffer).unwrap() {
                Some(0) => return,
                received => &buffer[..received.unwrap_or(0)],
            };
            while !rest.is_empty() {
                socket.writable().await;
                rest = &rest[socket.try_send(&[IoSlice::new(rest)]).unwrap()..];
            }
        }
    });
    assert_eq!(receiver.join().unwrap(), 16 << 20);
}

#[test]
fn power_cut_keeps_flushed_writes_and_keeps_loses_or_tears_the_rest() {
    let mut outcomes = std::collections::BTreeSet::new();
    for seed in 0..50 {
        let disk = SimDisk::new("disk", 1 << 20, Duration::from_millis(1), seed);
        let channel = disk.channel();
        sim::run(seed, |_| async move {
            channel.write(0, &filled(1, 8192)).await.unwrap();
            channel.flush().await.unwrap();
            channel.write(4096, &filled(2, 4096)).await.unwrap();
        });
        disk.cut_power();
        let channel = disk.channel();
        let data = sim::run(seed, |_| async move {
            let mut data = Buffer::recycled(8192);
            channel.read(0, &mut data).await.map(|()| data).unwrap()
        });
        assert!(data[..4096].iter().all(|byte| *byte == 1));
        assert!(data[4096..].chunks(512).all(|sector| sector == [1; 512] || sector == [2; 512]));
        outcomes.insert((data[4096..].contains(&1), data[4096..].contains(&2)));
    }
    assert_eq!(outcomes.len(), 3);
}

#[test]
fn modelled_hdd_has_the_timing_of_a_7200_rpm_disk() {
    let (random, sequential) = sim::run(1, |_| async {
        let disk = HddModel::new(Arc::new(SimDisk::new("disk", 1 << 40, Duration::ZERO, 1))).channel();
        let (mut rng, mut buffer) = (fastrand::Rng::with_seed(1), Buffer::recycled(1 << 20));
        for _ in 0..1000 {
            disk.read(rng.u64(..1 << 28) * 4096, &mut buffer[..4096]).await.unwrap();
        }
        let random = time::now();
        for chunk in 0..100 {
            disk.read(chunk << 20, &mut buffer).await.unwrap();
        }
        (random.0 as f64 / 1e9, (time::now() - random).as_secs_f64())
    });
    assert!((12.0..13.2).contains(&random), "{random} ms a random read");
    assert!((175.0..190.0).contains(&(104.8576 / sequential)), "{sequential} s for 100 MiB");
}

#[test]
fn semaphore_serves_a_large_request_before_later_small_ones() {
    let order = sim::run(1, |_| async {
        let shared = Rc::new((Semaphore::new(4), RefCell::new(Vec::new())));
        for (index, units) in [1, 4, 1, 1].into_iter().enumerate() {
            let shared = shared.clone();
            spawn(async move {
                let _permit = shared.0.acquire(units).await;
                shared.1.borrow_mut().push(index);
                time::sleep(Duration::from_secs(1)).await;
            });
            time::sleep(Duration::from_millis(1)).await;
        }
        time::sleep(Duration::from_secs(10)).await;
        shared.1.take()
    });
    assert_eq!(order, [0, 1, 2, 3]);
}

#[test]
fn workers_run_every_job_at_once() {
    sim::run(1, |_| async {
        let workers =
            Workers::new(async |millis| time::sleep(Duration::from_millis(*millis)).await, |_, ()| {});
        for _ in 0..3 {
            (1..=50).for_each(|millis| workers.push(millis));
            time::sleep(Duration::from_millis(51)).await;
            assert_eq!(workers.unfinished(), 0);
        }
    });
}
