//! Hosts that cannot prove who they are get nothing, and the log says so.

use std::io::Write;
use std::process::Stdio;

use tierline_nvme::Status;
use tierline_nvme::authentication::message;
use tierline_nvme::command::{ANY_CONTROLLER, fabrics, opcode, property};
use tierline_testbed::iscsi::{Failed, chap_response, sectors, stage};
use tierline_testbed::nvme::{KEYS, Link, command};
use tierline_testbed::{HOST_IQN, HOST_NQN, tcp};

use crate::harness::{MIB, NQN, Site, has_spdk_target};

const SECRETS: [&str; 2] = ["the host's secret", "the target's secret"];
const AUTHENTICATION_FAILED: u16 = 0x0201;

fn guarded(host: &str, [secret, target_secret]: [&str; 2]) -> Site {
    let site = Site::exporting(256 * MIB);
    std::fs::write(site.path("target"), format!("{target_secret}\r\n")).unwrap();
    let mut add = site.command(&format!(
        "export add-host tank/db {host} --restrict --secret-file - --target-secret-file target"
    ));
    let mut add = add.stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap();
    writeln!(add.stdin.take().unwrap(), "{secret}").unwrap();
    assert!(add.wait().unwrap().success());
    site
}

#[test]
fn mutual_chap_works_after_a_restart_and_no_output_has_a_secret() {
    let mut site = guarded(HOST_IQN, SECRETS);
    site.signal(rustix::process::Signal::KILL);
    site.start("--log debug");
    for algorithm in ["5", "7"] {
        let mut host = site.initiator(1);
        let response = chap_response(&host.challenge(algorithm), SECRETS[0]);
        let proof = host.login(stage::END_SECURITY, &format!("{response} CHAP_I=3 CHAP_C=0x0102")).unwrap();
        let ours = [("CHAP_A", algorithm), ("CHAP_I", "3"), ("CHAP_C", "0x0102")]
            .map(|(key, value)| (key.into(), value.into()));
        assert!(chap_response(&ours.into(), SECRETS[1]).ends_with(&proof["CHAP_R"]));
        host.login(stage::END_LOGIN, "").unwrap();
        host.insist(&sectors(0x28, 0, 1), &[]).unwrap();
    }
    let metrics = crate::harness::get(site.status().node.http, "/metrics");
    let shown = [site.run("status"), site.run("status --json"), metrics, site.log()].concat();
    assert!(shown.contains("(mutual secrets)") && !shown.contains("'s secret"), "{shown}");
}

#[test]
fn wrong_replayed_or_reflected_chap_is_refused_and_logged() {
    let site = guarded(HOST_IQN, SECRETS);
    let mut honest = site.initiator(1);
    let overheard = chap_response(&honest.challenge("5"), SECRETS[0]);
    honest.login(stage::END_SECURITY, &overheard).unwrap();

    for (attempt, reason, times) in [
        (0, "its secret is wrong", 1),
        (1, "its secret is wrong", 2),
        (2, "its secret is wrong", 3),
        (3, "it sent our own challenge back", 1),
    ] {
        let mut host = site.initiator(2);
        let challenge = host.challenge("5");
        let reflected =
            format!("{} CHAP_I=1 CHAP_C={}", chap_response(&challenge, SECRETS[0]), challenge["CHAP_C"]);
        let responses = [
            chap_response(&challenge, SECRETS[1]),
            overheard.clone(),
            "CHAP_N=host CHAP_R=0x".into(),
            reflected,
        ];
        assert_eq!(host.login(stage::END_SECURITY, &responses[attempt]), Err(AUTHENTICATION_FAILED));
        assert!(host.answer().is_none());
        site.logs(reason, times);
    }
}

#[test]
fn skipped_chap_is_refused_and_logged() {
    let site = guarded(HOST_IQN, SECRETS);
    for (stage, keys) in [
        (stage::END_LOGIN, ""),
        (stage::END_SECURITY, ""),
        (0x83, ""),
        (stage::END_SECURITY, "AuthMethod=None"),
    ] {
        assert_eq!(site.initiator(1).begin(stage, keys), Err(AUTHENTICATION_FAILED));
    }
    let mut host = site.initiator(1);
    host.challenge("5");
    assert_eq!(host.login(stage::END_SECURITY, ""), Err(AUTHENTICATION_FAILED));
    site.logs("it skipped authentication", 5);

    let mut host = site.initiator(1);
    host.challenge("5");
    assert_eq!(host.login(stage::END_LOGIN, ""), Err(0x0200));
    site.logs("its stages are out of order", 1);
}

#[test]
fn scsi_command_before_login_or_in_discovery_is_refused_and_logged() {
    let site = guarded(HOST_IQN, SECRETS);
    let [fresh, mut challenged, mut discovering] = [1, 2, 3].map(|isid| site.initiator(isid));
    challenged.challenge("5");
    discovering.begin(stage::END_LOGIN, "SessionType=Discovery").unwrap();
    for mut host in [fresh, challenged, discovering] {
        let write = host.command(&sectors(0x2a, 0, 1), 0xa0, 512);
        host.send(write, &[1; 512]);
        while host
            .answer()
            .is_some_and(|(header, _)| header.kind() == tierline_iscsi::pdu::opcode::LOGIN_RESPONSE)
        {}
        assert_eq!(host.outcome(&[]), Err(Failed::Unanswered));
    }
    site.logs("it sent a command before it had logged in", 3);
    assert_eq!(site.status().volumes[0].stats.write_ops, 0);
}

fn unproved(site: &Site) -> Link<std::net::TcpStream> {
    let mut admin = Link::open(tcp(site.target().address), Default::default());
    assert_eq!(
        admin.connect(NQN, HOST_NQN, ANY_CONTROLLER, 0).unwrap() >> 17,
        1,
        "authentication is required"
    );
    admin
}

/// SPDK's target has words of its own.
fn logs(site: &Site, ours: &str, spdks: &str, times: usize) {
    site.logs(if has_spdk_target() { spdks } else { ours }, times);
}

#[test]
fn wrong_or_replayed_dh_hmac_chap_is_refused_and_logged() {
    let site = guarded(HOST_NQN, KEYS);
    let mut honest = unproved(&site);
    let overheard = honest.reply_to_challenge(KEYS[0]);
    assert_eq!(honest.converse(&overheard)[..2], message::CONTROLLER_SUCCESS);
    honest.configure(1 | 6 << 16 | 4 << 20);

    for replays in [false, true] {
        let mut host = unproved(&site);
        let wrong = host.reply_to_challenge(KEYS[1]);
        assert_eq!(
            host.converse(if replays { &overheard } else { &wrong })[..2],
            message::CONTROLLER_FAILURE
        );
        assert!(host.call(command(opcode::KEEP_ALIVE, 0, [0; 3], 0), &[]).is_err());
    }
    logs(&site, "its secret is wrong", "challenge response mismatch", 2);
    assert!(!(site.log() + &site.run("status --json")).contains(&KEYS[0][10..30]));
}

#[test]
fn nvme_command_before_connecting_or_authenticating_is_refused_and_logged() {
    let site = guarded(HOST_NQN, KEYS);
    let enable = command(opcode::FABRICS, fabrics::PROPERTY_SET.into(), [0, property::CONFIGURATION, 1], 0);
    assert_eq!(unproved(&site).call(enable, &[]), Err(Status::AUTHENTICATION_REQUIRED));
    logs(&site, "it skipped authentication", "before authentication", 1);
    let mut stranger = Link::open(tcp(site.target().address), Default::default());
    assert_eq!(
        stranger.call(tierline_testbed::nvme::sectors(opcode::READ, 0, 1), &[]),
        Err(Status::SEQUENCE_ERROR)
    );
    logs(&site, "it sent a command before it had logged in", "before CONNECT", 1);
}
