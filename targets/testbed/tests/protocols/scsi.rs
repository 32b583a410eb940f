//! What libiscsi's suite does not check.

use tierline_policies::access::{Host, Secret};
use tierline_target::Description;
use tierline_testbed::iscsi::{Failed, Initiator, sectors, session};
use tierline_testbed::{HOST_IQN, IQN, Node, Operation, VOLUME_BYTES};

const WRITE: u8 = 0x2a;

/// The NAA designator, with its header.
fn designator(host: &mut Initiator) -> Vec<u8> {
    host.insist(&[0x12, 1, 0x83, 0, 255], &[]).unwrap()[4..24].into()
}

fn copy(
    host: &mut Initiator,
    designators: [&[u8]; 2],
    [from, to, count]: [u64; 3],
) -> Result<Vec<u8>, Failed> {
    let targets = designators.map(|designator| [&[0xe4, 0, 0, 0], designator, &[0; 8]].concat()).concat();
    let segment = [
        &[2, 0, 0, 24, 0, 0, 0, 1][..],
        &(count as u32).to_be_bytes(),
        &from.to_be_bytes(),
        &to.to_be_bytes(),
    ]
    .concat();
    let list = [&[0, 0, 0, 64, 0, 0, 0, 0, 0, 0, 0, 28, 0, 0, 0, 0][..], &targets, &segment].concat();
    host.insist(&[0x83, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, list.len() as u8], &list)
}

#[test]
fn growth_and_new_units_are_each_announced_once() {
    let node = Node::new();

    node.change_export(|export| {
        export.units =
            vec![Node::unit(1).map(|unit| tierline_target::UnitDescription { size_bytes: 4096, ..unit })]
    });
    let mut host = session(&node, 1, "");
    node.change_export(|export| export.units = vec![Node::unit(1), None, Node::unit(0)]);
    let outcomes = [(); 3].map(|()| host.call(&[0x25], &[]));
    assert_eq!(
        outcomes,
        [
            Err(Failed::Check(6, 0x2a09)),
            Err(Failed::Check(6, 0x3f0e)),
            Ok(vec![0, 0, 0x0f, 0xff, 0, 0, 2, 0])
        ]
    );
    let luns = host.call(&[0xa0, 0, 0, 0, 0, 0, 0, 0, 1, 0], &[]).unwrap();
    assert_eq!((luns[3], luns[9], luns[17]), (16, 0, 2));
    host.lun = 1;
    assert_eq!(
        (host.call(&[0], &[]), host.call(&[0x12, 0, 0, 0, 1], &[])),
        (Err(Failed::Check(5, 0x2500)), Ok(vec![0x7f]))
    );
}

#[test]
fn whatever_asks_for_durability_reaches_the_storage_so() {
    let node = Node::new();
    let mut host = session(&node, 1, "");
    for cdb in [sectors(WRITE, 0, 1), vec![WRITE, 0x08, 0, 0, 0, 0, 0, 0, 1], sectors(0x2e, 0, 1)] {
        host.call(&cdb, &[1; 512]).unwrap();
    }
    host.call(&[0x35], &[]).and(host.call(&[0x1b], &[])).unwrap();
    let (write, flush) = (|force| Operation::Write { force }, Operation::Flush);
    assert_eq!(
        node.operations.take(),
        [write(false), write(true), write(true), Operation::Read, flush, flush]
    );
    let caching = host.call(&[0x1a, 0x08, 0x08, 0, 255], &[]).unwrap();
    assert_eq!((caching[2] & 0x10, caching[6] & 0x04), (0x10, 0x04), "FUA, and a write cache");
}

#[test]
fn copy_between_overlapping_ranges_moves_the_old_data() {
    for [from, to] in [[0, 5], [5, 0]] {
        let node = Node::new();
        let mut expected: Vec<u8> = (0..VOLUME_BYTES).map(|index| (index / 512 % 251) as u8).collect();
        node.volumes[0].replace(expected.clone());
        let mut host = session(&node, 1, "");
        let own = designator(&mut host);
        copy(&mut host, [&own, &own], [from as u64, to as u64, 4000]).unwrap();
        expected.copy_within(from * 512..(from + 4000) * 512, to * 512);
        assert!(node.volumes[0].take() == expected);
    }
}

#[test]
fn copy_reaches_another_export_only_with_the_rights_that_the_host_has_there() {
    let with_secret = Host { secret: Some(Secret::new("not yet proved")), ..Host::named(HOST_IQN) };
    let unreachable = Err(Failed::Check(0xa, 0x0d02));
    for (host, read_only, require_tls, outcome) in [
        (Host::named(HOST_IQN), false, false, Ok(())),
        (Host::named(HOST_IQN), false, true, unreachable),
        (Host::named(HOST_IQN), true, false, Err(Failed::Check(7, 0x2700))),
        (Host::named("iqn.2026-12.com.example:other"), false, false, unreachable),
        (with_secret, false, false, unreachable),
    ] {
        let node = Node::new();
        let mut copier = session(&node, 1, "");
        node.change_export(|export| export.units.push(Node::unit(1)));
        let [own, other] = [0, 1].map(|lun| {
            copier.lun = lun;
            designator(&mut copier)
        });
        copier.lun = 0;
        node.change_export(|export| export.units.truncate(1));
        let (iqn, units) = (Some(format!("{IQN}2")), vec![Node::unit(1)]);
        node.directory.borrow_mut().publish(Description {
            serial: "2".into(),
            iqn,
            read_only,
            require_tls,
            hosts: vec![host],
            units,
            ..Description::default()
        });
        node.volumes[0].borrow_mut().fill(3);
        assert_eq!(copy(&mut copier, [&own, &other], [0, 1, 1]).map(drop), outcome);
        assert_eq!(node.sample(1), [0, outcome.map_or(0, |()| 3), 0]);
    }
}
