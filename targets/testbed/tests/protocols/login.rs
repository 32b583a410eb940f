//! iSCSI's login and discovery. The daemon's tests have the refusals that must be logged.

use std::rc::Rc;
use std::time::Duration;

use tierline_iscsi::pdu::flag;
use tierline_policies::access::{Host, Secret};
use tierline_target::{Connection, Description};
use tierline_testbed::iscsi::{Initiator, chap_response, stage, text};
use tierline_testbed::{Direct, HOST_IQN, IQN, Node};

fn stranger(node: &Rc<Node>) -> Initiator {
    Initiator::new(Direct::new(node), 1)
}

#[test]
fn each_key_gets_the_answer_that_its_rule_gives() {
    for (offer, answer) in [
        ("HeaderDigest=MD5,CRC32C,None", "CRC32C"),
        ("DataDigest=MD5", "Reject"),
        ("MaxBurstLength=16776192", "1048576"),
        ("MaxBurstLength=0x1000", "4096"),
        ("MaxBurstLength=511", "Reject"),
        ("FirstBurstLength=65536 MaxBurstLength=2048", "2048"),
        ("MaxConnections=8", "1"),
        ("MaxOutstandingR2T=16", "1"),
        ("ErrorRecoveryLevel=2", "0"),
        ("DefaultTime2Wait=2", "2"),
        ("DefaultTime2Retain=20", "0"),
        ("InitialR2T=No", "No"),
        ("ImmediateData=maybe", "Reject"),
        ("DataPDUInOrder=No", "Yes"),
        ("OFMarker=Yes", "No"),
        ("X-com.example.key=1", "NotUnderstood"),
    ] {
        let answers = stranger(&Node::new()).begin(stage::END_LOGIN, offer).unwrap();
        assert_eq!(answers[offer.split('=').next().unwrap()], answer, "{offer}");
    }
}

#[test]
fn text_may_be_cut_anywhere_and_names_may_have_capitals() {
    let (mut host, keys) = (
        stranger(&Node::new()),
        format!("InitiatorName={} TargetName={}", HOST_IQN.to_uppercase(), IQN.to_uppercase()),
    );
    host.send(host.login_request(flag::CONTINUE | 1 << 2), &text(&keys)[..20]);
    assert!(host.answer().unwrap().1.is_empty());
    host.login(stage::END_LOGIN, &keys[20..]).unwrap();
    assert!(host.wire.connection.is_logged_in());
}

#[test]
fn bad_logins_get_the_status_that_says_why() {
    let node = Node::new();
    for (flags, keys, status) in [
        (stage::END_LOGIN, format!("TargetName={IQN}"), 0x0207),
        (stage::END_LOGIN, format!("InitiatorName={HOST_IQN}"), 0x0207),
        (stage::END_LOGIN, format!("InitiatorName={HOST_IQN}x TargetName={IQN}"), 0x0202),
        (stage::END_LOGIN, format!("InitiatorName={HOST_IQN} TargetName={IQN}x"), 0x0203),
        (stage::END_LOGIN, format!("InitiatorName={HOST_IQN} TargetName={}", tierline_testbed::NQN), 0x0203),
        (stage::END_LOGIN, format!("InitiatorName={HOST_IQN} SessionType=Other"), 0x0209),
        (stage::END_LOGIN, "a=1 a=2".into(), 0x0200),
        (0x84, format!("InitiatorName={HOST_IQN} TargetName={IQN}"), 0x0200),
    ] {
        let mut host = stranger(&node);
        assert_eq!(
            (host.login(flags, &keys), host.wire.connection.has_ended()),
            (Err(status), true),
            "{keys}"
        );
    }
    node.directory.borrow_mut().incomplete = true;
    assert_eq!(stranger(&node).begin(stage::END_LOGIN, &format!("TargetName={IQN}x")), Err(0x0301));
}

#[test]
fn login_that_does_not_finish_in_time_is_ended() {
    let node = Node::new();
    let (mut slow, mut prompt) = (stranger(&node), stranger(&node).logged_in(""));
    for second in 0..100 {
        [&mut slow, &mut prompt]
            .into_iter()
            .for_each(|host| host.wire.connection.tick(Duration::from_secs(second)));
        assert_eq!(slow.begin(stage::SECURITY, "").is_err(), second > 15);
    }
    assert_eq!(prompt.call(&[0], &[]), Ok(Vec::new()));
}

#[test]
fn login_cannot_finish_with_a_secret_that_was_replaced_meanwhile() {
    let node = Node::new();
    let set = |secret| node.change_export(|export| export.hosts[1].secret = Some(Secret::new(secret)));
    set("the old secret");
    let mut host = stranger(&node);
    let challenge = host.challenge("7");
    set("the new secret");
    host.login(stage::END_SECURITY, &chap_response(&challenge, "the old secret")).unwrap();
    assert_eq!(host.login(stage::END_LOGIN, ""), Err(0x0301));
}

#[test]
fn discovery_lists_only_the_hosts_own_targets_however_many() {
    let node = Node::new();
    for number in 0..200 {
        let hosts =
            vec![Host::named(if number % 2 == 0 { HOST_IQN } else { "iqn.2026-12.com.example:other" })];
        let export = Description {
            serial: format!("s{number}"),
            iqn: Some(format!("{IQN}-{number:03}")),
            hosts,
            ..Description::default()
        };
        node.directory.borrow_mut().publish(export);
    }
    let mut host = stranger(&node);
    host.begin(stage::END_LOGIN, "SessionType=Discovery MaxRecvDataSegmentLength=512").unwrap();
    let names =
        [IQN.into()].into_iter().chain((0..200).step_by(2).map(|number| format!("{IQN}-{number:03}")));
    let wanted: Vec<_> = names
        .flat_map(|name| [format!("TargetName={name}"), "TargetAddress=127.0.0.1:3260,1".into()])
        .collect();
    assert_eq!(host.targets(), wanted);
}
