//! Nobody can fill a pool's catalog so far that the pool cannot be run, repaired or opened.

use tierline_engine::format::Export;
use tierline_engine::{Error, Pool, VolumeOptions};
use tierline_policies::reservation::{Kind, Registrant, Reservation, Reservations};

use crate::rig::{MIB, Machine, Rig};

/// One registrant stands for many, so that a few changes fill the catalog.
fn registered(port_bytes: &[usize]) -> Reservations {
    let registrant = |bytes: &usize| Registrant { port: "p".repeat(*bytes), key: 1 };
    Reservations { registrants: port_bytes.iter().map(registrant).collect(), held: None }
}

/// Adds ever smaller pieces until not even the smallest is taken. Returns the sizes of those that were.
async fn fill(mut add: impl AsyncFnMut(&[usize]) -> Result<(), Error>) -> Vec<usize> {
    let mut taken = Vec::new();
    for bytes in (0..22).rev().map(|power| 1 << power) {
        taken.push(bytes);
        if let Err(error) = add(&taken).await {
            assert!(error.to_string().contains("catalog is full"), "{error}");
            taken.pop();
        }
    }
    taken
}

async fn export_with_name_of(pool: &mut Pool, bytes: usize) -> Result<(), Error> {
    let (serial, nqn) = ("1".to_string(), Some("n".repeat(bytes)));
    let export = Export {
        serial,
        nqn,
        iqn: None,
        volumes: Vec::new(),
        hosts: Vec::new(),
        any_host: true,
        read_only: false,
        require_tls: false,
    };
    pool.store_export("1", Some(export)).await
}

#[test]
fn hosts_leave_room_for_commands_and_those_leave_room_for_fencing_and_opening() {
    let rig = Rig::default();
    let disks = rig.clone();
    Machine::default().run(1, async move |running| {
        let mut host = disks.create(&running).await;
        host.write(0, 1, 7).await.unwrap();
        let (pool, id) = (&mut host.pool, host.volume.id());
        pool.store_reservations(id, &registered(&[1])).await.unwrap();
        let ports =
            fill(async |ports| pool.store_reservations(id, &registered(&[&[1], ports].concat())).await).await;
        assert!(ports.iter().sum::<usize>() > 3 << 20);
        pool.create_volume(VolumeOptions::new("other", MIB)).await.unwrap();

        fill(async |parts| export_with_name_of(pool, parts.iter().sum()).await).await;
        assert!(pool.create_volume(VolumeOptions::new("third", MIB)).await.is_err());
        let held = Some(Reservation::new(Kind::WriteExclusive, "p"));
        pool.store_reservations(id, &Reservations { held, ..registered(&[&[1], &ports[..]].concat()) })
            .await
            .unwrap();
        host.pool.close().await.unwrap();
    });
    Machine { reactors: 2, ..Machine::default() }.run(2, async move |running| {
        let mut host = rig.open(&running).await.unwrap();
        assert_eq!(host.read(0).await, Ok(7));
        assert_eq!(host.scrub().await, (0, 0));
        // What makes it smaller is never refused, however full it is.
        let other = host.pool.id_of("other").unwrap();
        host.pool.delete_volume(other).await.unwrap();
    });
}
