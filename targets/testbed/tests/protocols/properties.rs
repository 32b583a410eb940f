//! The fuzz targets, on seeded input that is mostly sound and so gets past the first checks.

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed};
use tierline_iscsi::pdu::{Header, NO_TAG, opcode};
use tierline_nvme::pdu::{Pdu, Transfer};
use tierline_scsi::cdb::FORMATS;
use tierline_testbed::iscsi::Initiator;
use tierline_testbed::nvme::{Link, command};
use tierline_testbed::{Direct, Node, fuzz};

fn small_byte() -> impl Strategy<Value = u8> {
    prop_oneof![12 => Just(0), 3 => 0..9u8, 1 => any::<u8>()]
}

fn data() -> impl Strategy<Value = Vec<u8>> {
    (select(vec![0, 0, 0, 4, 16, 24, 512, 1024]), small_byte()).prop_map(|(len, byte)| vec![byte; len])
}

fn cdb() -> impl Strategy<Value = [u8; 16]> {
    (0..FORMATS.len(), prop::array::uniform16(small_byte())).prop_map(|(format, mut cdb)| {
        [cdb[0], cdb[1]] = [FORMATS[format].opcode, FORMATS[format].action().unwrap_or(cdb[1])];
        cdb
    })
}

/// A choice of state and some items, with a few bytes changed.
fn damaged(items: impl Strategy<Value = Vec<Vec<u8>>>) -> impl Strategy<Value = Vec<u8>> {
    (any::<u8>(), items, prop::collection::vec(any::<(Index, u8)>(), 0..3)).prop_map(
        |(choice, items, damage)| {
            let mut bytes = [vec![choice], items.concat()].concat();
            damage.into_iter().for_each(|(place, byte)| *place.get_mut(&mut bytes) = byte);
            bytes
        },
    )
}

fn nvme_pdus() -> impl Strategy<Value = Vec<Vec<u8>>> {
    let dword = || prop_oneof![4 => 0..4u32, 1 => select(vec![0x14, 0x70, 0x80, 0x100, 0xe901_0100]), 1 => any::<u32>()];
    let opcode = prop_oneof![8 => 0..0x19u8, 1 => Just(0x7f), 1 => any::<u8>()];
    let item = (opcode, small_byte(), dword(), [dword(), dword(), dword()], data(), data(), 0..10);
    prop::collection::vec(item, 1..40).prop_map(|items| {
        let link: Link = Link::new(Direct::new(&Node::new()));
        let encode =
            |(opcode, flags, namespace, dwords, outside, data, kind): (_, _, _, _, Vec<u8>, Vec<u8>, _)| {
                match kind {
                    0 => link.encode(
                        &Pdu::HostData(Transfer { len: (data.len() as u32).into(), ..Transfer::default() }),
                        0,
                        &data,
                    ),
                    _ => link.capsule(
                        tierline_nvme::command::Command {
                            flags,
                            ..command(opcode, namespace, dwords, outside.len() as u32)
                        },
                        &data,
                    ),
                }
            };
        items.into_iter().map(encode).collect()
    })
}

fn iscsi_pdus() -> impl Strategy<Value = Vec<Vec<u8>>> {
    let kind = prop_oneof![6 => Just(opcode::COMMAND), 2 => Just(opcode::DATA_OUT), 2 => Just(opcode::MANAGE), 1 => 0..7u8];
    let flags = select(vec![0x00, 0x20, 0x80, 0x81, 0x82, 0x85, 0xa0, 0xa1, 0xa2, 0xa3, 0xc0, 0xc1]);
    prop::collection::vec((kind, flags, cdb(), data(), data(), 0..4u32), 1..40).prop_map(|items| {
        let mut host: Initiator = Initiator::new(Direct::new(&Node::new()), 1);
        host.sequence = 0;
        let mut encode =
            |(kind, flags, cdb, expected, data, task): (u8, u8, [u8; 16], Vec<u8>, Vec<u8>, u32)| {
                let header = Header {
                    opcode: kind,
                    task: task.into(),
                    ..host.command(&cdb, flags, expected.len().max(data.len()))
                };
                match kind {
                    opcode::COMMAND if flags & 0x20 == 0 => host.encode(header, &[]),
                    opcode::DATA_OUT => {
                        let transfer =
                            if cdb[2] == 0 { NO_TAG } else { (task << 16 | u32::from(cdb[3])).into() };
                        host.encode(Header { flags, transfer, ..Header::answering(&header, kind) }, &data)
                    }
                    _ => host.encode(header, &data),
                }
            };
        items.into_iter().map(&mut encode).collect()
    })
}

fn login_keys() -> impl Strategy<Value = Vec<Vec<u8>>> {
    let words = |words: &'static str| select(words.split(' ').collect::<Vec<_>>());
    let key = words(
        "AuthMethod CHAP_A CHAP_N CHAP_R CHAP_I CHAP_C SessionType HeaderDigest MaxBurstLength FirstBurstLength X-é",
    );
    let value =
        words("CHAP None CHAP,None 5 7,5 0x 0x0f1 0bAA== 0xé 512 4294967296 -1 Discovery CRC32C Yes ");
    prop::collection::vec(
        (key, value, words("\0 \0 \0\n")).prop_map(|(key, value, end)| format!("{key}={value}{end}").into()),
        0..8,
    )
}

proptest! {
    #![proptest_config(Config { cases: 400, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn no_nvme_pdus_panic(input in damaged(nvme_pdus())) {
        fuzz::nvme_pdus(&input);
    }

    #[test]
    fn no_iscsi_pdus_panic(input in damaged(iscsi_pdus())) {
        fuzz::iscsi_pdus(&input);
    }

    #[test]
    fn no_login_text_panics_or_gets_past_chap(input in damaged(login_keys())) {
        fuzz::login_text(&input);
    }

    #[test]
    fn no_cdbs_panic(commands in prop::collection::vec((any::<u8>(), cdb(), prop::collection::vec(small_byte(), 0..40)), 1..60)) {
        let encode = |(choice, cdb, data): (u8, [u8; 16], Vec<u8>)| [&[choice & 0xc3][..], &cdb, &[data.len() as u8], &data].concat();
        fuzz::cdbs(&commands.into_iter().flat_map(encode).collect::<Vec<_>>());
    }
}
