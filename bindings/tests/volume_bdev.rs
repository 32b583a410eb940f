//! A volume's bdev, as another part of SPDK would use it.
#![cfg(feature = "spdk")]
#![allow(unsafe_code)]

use std::cell::RefCell;
use std::ffi::c_void;
use std::ptr::null_mut;
use std::time::Duration;

use tierline_policies::reservation::Reservations;
use tierline_reactor::{Buffer, Doorbell, spawn, time, uring};
use tierline_spdk::{App, AppOptions, HostOperation, Keeper, VolumeDescription, ffi, serve_host_io};

thread_local! {
    /// The tag of each I/O that has completed, and whether it succeeded.
    static COMPLETED: RefCell<Vec<(usize, bool)>> = const { RefCell::new(Vec::new()) };
    /// What the volume was asked for, where its data was, and the data.
    static SERVED: RefCell<Vec<(HostOperation, usize, Vec<u8>)>> = const { RefCell::new(Vec::new()) };
}

struct Open;

impl Keeper for Open {
    fn refusal(&self, _: &HostOperation) -> Option<u16> {
        None
    }

    fn load_reservations(&self) -> Reservations {
        Reservations::default()
    }

    fn store_reservations(&self, _: Reservations) -> bool {
        false
    }
}

extern "C" fn on_event(_: ffi::spdk_bdev_event_type, _: *mut ffi::spdk_bdev, _: *mut c_void) {}

unsafe extern "C" fn on_completion(io: *mut ffi::spdk_bdev_io, succeeded: bool, tag: *mut c_void) {
    COMPLETED.with_borrow_mut(|completed| completed.push((tag.addr(), succeeded)));
    // SAFETY: SPDK hands the I/O to its completion callback.
    unsafe { ffi::spdk_bdev_free_io(io) };
}

async fn exercise() {
    serve_host_io(|mut io| {
        spawn(async move {
            time::sleep(Duration::from_millis(30)).await;
            if io.operation() == HostOperation::Read {
                io.payload
                    .bytes_mut()
                    .iter_mut()
                    .zip(0..)
                    .for_each(|(byte, index)| *byte = (index / 512) as u8);
            }
            SERVED.with_borrow_mut(|served| {
                served.push((io.operation(), io.payload.pages.as_ptr().addr(), io.payload.bytes().into()))
            });
            io.complete(0);
        });
    });
    let mut buffer = Buffer::zeroed(16_384);
    buffer[4096..].fill(7);
    let start = buffer.as_mut_ptr();
    let at = |offset: usize| start.wrapping_add(offset).cast::<c_void>();
    let mut scattered = [8192, 12_288].map(|offset| ffi::iovec { iov_base: at(offset), iov_len: 512 });
    let (mut descriptor, done, tag) =
        (null_mut(), Some(on_completion as _), std::ptr::without_provenance_mut);
    // SAFETY: this is an SPDK thread, and the buffers and the channel outlive the I/O.
    unsafe {
        assert_eq!(
            ffi::spdk_bdev_open_ext(
                c"volume".as_ptr(),
                true,
                Some(on_event),
                null_mut(),
                &raw mut descriptor
            ),
            0
        );
        let channel = ffi::spdk_bdev_get_io_channel(descriptor);
        let codes = [
            ffi::spdk_bdev_write(descriptor, channel, at(0), 4096, 4096, done, tag(0)),
            ffi::spdk_bdev_write(descriptor, channel, at(4096), 512, 1024, done, tag(1)),
            ffi::spdk_bdev_readv(descriptor, channel, scattered.as_mut_ptr(), 2, 0, 1024, done, tag(2)),
            ffi::spdk_bdev_unmap(descriptor, channel, 512, 8192, done, tag(3)),
            ffi::spdk_bdev_write_zeroes(descriptor, channel, 0, 512, done, tag(4)),
            ffi::spdk_bdev_flush(descriptor, channel, 0, 1 << 20, done, tag(5)),
            ffi::spdk_bdev_reset(descriptor, channel, done, tag(6)),
        ];
        assert_eq!(codes, [0; 7]);
        while COMPLETED.with_borrow(Vec::len) < 7 {
            time::sleep(Duration::from_millis(5)).await;
        }
        ffi::spdk_put_io_channel(channel);
        ffi::spdk_bdev_close(descriptor);
    }

    assert_eq!(
        COMPLETED.take(),
        (0..7).map(|tag| (tag, true)).collect::<Vec<_>>(),
        "the reset waits for the rest"
    );
    let served = SERVED.take();
    assert_eq!(served[0].1, start.addr(), "an aligned write is not copied");
    assert_eq!((&served[1].2[..], buffer[8192], buffer[8704], buffer[12_288]), (&[7; 1024][..], 0, 7, 1));
    let others: Vec<_> = served[3..].iter().map(|(operation, ..)| operation.clone()).collect();
    assert_eq!(others, [HostOperation::Zero(512..8704), HostOperation::Zero(0..512), HostOperation::Flush]);
}

#[test]
fn every_kind_of_io_reaches_the_volume_and_a_reset_waits_for_it() {
    let (core, rpc_socket) = (
        uring::available_cores()[0],
        std::env::temp_dir().join(format!("tierline-{}.sock", std::process::id())),
    );
    let json_config = r#"{"subsystems": []}"#.into();
    let app = App::start(AppOptions {
        cores: vec![core],
        memory_bytes: 1 << 30,
        hugepages: false,
        pci_allowed: vec![],
        rpc_socket,
        json_config,
    })
    .unwrap();
    let description = VolumeDescription {
        name: "volume".into(),
        key: 1,
        uuid: [1; 16],
        size_bytes: 1 << 20,
        sector_bytes: 512,
        volatile: false,
        keeper: Box::new(Open),
    };
    let volume = block_on(app.spdk().register_volume(description)).unwrap();
    app.spdk().start_reactor(core, Doorbell::new().unwrap(), exercise).unwrap()();
    block_on(volume.unregister()).unwrap();
    app.stop().unwrap();
}

fn block_on<T>(future: impl Future<Output = T>) -> T {
    let mut future = std::pin::pin!(future);
    loop {
        if let Some(output) = futures::FutureExt::now_or_never(future.as_mut()) {
            return output;
        }
        std::thread::sleep(Duration::from_millis(1));
    }
}
