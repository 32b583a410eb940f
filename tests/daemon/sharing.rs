//! Clusters: hosts that share a volume.

use rustix::process::Signal;
use tierline_nvme::Status;
use tierline_nvme::command::{Command, fuse, opcode};
use tierline_testbed::iscsi::{Failed, sectors};
use tierline_testbed::{Wire, nvme};

use crate::harness::{MIB, Site, eventually};

const WRITE_EXCLUSIVE: u8 = 1;

#[test]
fn scsi_reservation_outlives_a_kill_and_fences_both_protocols_until_the_export_goes() {
    let mut site = Site::exporting(256 * MIB);
    let mut holder = site.initiator(1).logged_in("");
    holder.reservation(0, 0, [0, 7]).and(holder.reservation(1, WRITE_EXCLUSIVE, [7, 0])).unwrap();
    site.signal(Signal::KILL);
    site.start("");
    let write = |isid| site.initiator(isid).logged_in("").call(&sectors(0x2a, 0, 1), &[1; 512]).map(drop);
    assert_eq!((write(1), write(2)), (Ok(()), Err(Failed::Conflict)));
    assert_eq!(
        site.host().write(0, &[2; 512]).unwrap_err().downcast_ref(),
        Some(&Status::RESERVATION_CONFLICT)
    );
    assert!(site.run("volume list").contains("reserved as write-exclusive by iqn."));
    site.run("export delete tank/db");
    site.run("export create tank/db --any-host");
    assert_eq!(write(2), Ok(()));
}

#[test]
fn nvme_reservation_outlives_a_kill_and_fences_both_protocols() {
    const PERSIST: u32 = 3 << 30;
    let mut site = Site::exporting(256 * MIB);
    let (_admin, mut holder) = site.queues(1);
    holder.reservation(opcode::RESERVATION_REGISTER, PERSIST, [0, 7]).unwrap();
    holder.reservation(opcode::RESERVATION_ACQUIRE, u32::from(WRITE_EXCLUSIVE) << 8, [7, 0]).unwrap();
    eventually(|| site.status().volumes.remove(0).reservations.held);
    site.signal(Signal::KILL);
    site.start("");
    let write = |id| site.queues(id).1.call(nvme::sectors(opcode::WRITE, 0, 1), &[1; 512]).map(drop);
    assert_eq!((write(1), write(2)), (Ok(()), Err(Status::RESERVATION_CONFLICT)));
    assert_eq!(site.initiator(1).logged_in("").call(&sectors(0x2a, 0, 1), &[1; 512]), Err(Failed::Conflict));
}

#[test]
fn hosts_that_count_with_compare_and_write_over_both_protocols_lose_no_step() {
    const STEPS: usize = 100;
    fn count(mut read: impl FnMut() -> Vec<u8>, mut swap: impl FnMut(&[u8], &[u8]) -> bool) {
        let attempts = std::iter::repeat_with(|| {
            let old = read();
            swap(&old, &(u16::from_le_bytes([old[0], old[1]]) + 1).to_le_bytes().repeat(256))
        });
        attempts.filter(|swapped| *swapped).take(STEPS).count();
    }
    let site = &Site::exporting(256 * MIB);
    std::thread::scope(|scope| {
        for id in [1, 2] {
            scope.spawn(move || {
                let [mut reader, mut writer] =
                    [id, id + 2].map(|isid| site.initiator(isid.into()).logged_in(""));
                let cdb = [0x89, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1];
                count(
                    || reader.call(&sectors(0x28, 0, 1), &[]).unwrap(),
                    |old, new| writer.call(&cdb, &[old, new].concat()).is_ok(),
                );
            });
            scope.spawn(move || {
                let (mut reader, (_admin, mut io)) = (site.host(), site.queues(id));
                let half = |opcode, half: u8| Command {
                    flags: 1 << 6 | half,
                    id: u16::from(half).into(),
                    ..nvme::sectors(opcode, 0, 1)
                };
                count(
                    || reader.read(0, 512).unwrap().bytes().into(),
                    |old, new| {
                        io.wire.send(
                            &[
                                io.capsule(half(opcode::COMPARE, fuse::FIRST), old),
                                io.capsule(half(opcode::WRITE, fuse::SECOND), new),
                            ]
                            .concat(),
                        );
                        [io.outcome(), io.outcome()].iter().all(Result::is_ok)
                    },
                );
            });
        }
    });
    assert_eq!(site.host().read(0, 512).unwrap().bytes()[..2], (4 * STEPS as u16).to_le_bytes());
}
