//! Exports that change while hosts use them.

use tierline_nvme::Status;
use tierline_nvme::command::{Command, opcode};
use tierline_perf::host::{Host, Target};
use tierline_testbed::iscsi::{Failed, sectors, stage};
use tierline_testbed::nvme::{self, KEYS};
use tierline_testbed::{HOST_IQN, HOST_NQN, IQN};

use crate::harness::{MIB, NQN, Site};

const WRITE: u8 = 0x2a;

#[test]
fn removed_host_is_cut_off_at_once_and_the_others_go_on() {
    let site = Site::exporting(256 * MIB);
    let nvme_host = |host_nqn: &str| Host::connect(&Target { host_nqn: host_nqn.into(), ..site.target() });
    let other = "nqn.2026-12.com.example:other";
    let (mut nvme, mut iscsi, mut unnamed) =
        (nvme_host(HOST_NQN).unwrap(), site.initiator(1).logged_in(""), site.host());
    site.run(&format!("export add-host {IQN} --restrict {HOST_NQN} {} {other}", HOST_IQN.to_uppercase()));
    assert!(unnamed.write(0, &[9; 512]).is_err());
    nvme.write(0, &[1; 512]).unwrap();
    iscsi.call(&sectors(WRITE, 1, 1), &[2; 512]).unwrap();
    let listed = site.run("export connections");
    assert!(
        listed.lines().count() == 3 && listed.contains(HOST_NQN) && listed.contains(HOST_IQN),
        "{listed}"
    );

    let mut bystander = nvme_host(other).unwrap();
    site.run(&format!("export remove-host {NQN} {HOST_NQN} {HOST_IQN}"));
    assert!(nvme.write(0, &[9; 512]).is_err() && nvme_host(HOST_NQN).is_err());
    assert_eq!(iscsi.call(&sectors(WRITE, 1, 1), &[9; 512]), Err(Failed::Unanswered));
    assert_eq!(site.initiator(1).begin(stage::END_LOGIN, ""), Err(0x0202));
    assert_eq!(bystander.read(0, 1024).unwrap().bytes(), [[1; 512], [2; 512]].concat());
}

#[test]
fn volumes_come_and_go_with_their_own_numbers_and_identities() {
    let site = Site::exporting(256 * MIB);
    let ((_admin, mut io), mut iscsi) = (site.queues(1), site.initiator(1).logged_in(""));
    ["a", "b"].into_iter().for_each(|name| _ = site.run(&format!("volume create tank/{name} --size 1MiB")));
    site.run("export add-volume tank/db tank/a");
    site.run("export remove-volume tank/a tank/db");
    site.run("export add-volume tank/a tank/b tank/db");
    let numbers: Vec<_> = site
        .status()
        .exports
        .remove(0)
        .volumes
        .into_iter()
        .map(|volume| (volume.lun, volume.volume))
        .collect();
    assert_eq!(numbers, [(1, "tank/a".into()), (2, "tank/b".into()), (3, "tank/db".into())]);

    assert_eq!(io.call(nvme::sectors(opcode::READ, 0, 1), &[]), Err(Status::INVALID_NAMESPACE));
    assert_eq!(iscsi.call(&[0], &[]), Err(Failed::Check(5, 0x2500)));
    let mut identities = std::collections::HashSet::new();
    for lun in 1..4 {
        io.call(
            Command { namespace: (u32::from(lun) + 1).into(), ..nvme::sectors(opcode::WRITE, 0, 1) },
            &[lun; 512],
        )
        .unwrap();
        iscsi.lun = lun;
        assert_eq!(iscsi.insist(&sectors(0x28, 0, 1), &[]).unwrap(), [lun; 512]);
        assert!(identities.insert(iscsi.call(&[0x12, 1, 0x83, 0, 24], &[]).unwrap()));
    }
}

#[test]
fn read_only_export_refuses_changes_on_both_protocols() {
    let site = Site::exporting(256 * MIB);
    site.host().write(0, &[1; 512]).unwrap();
    site.run("export delete tank/db");
    site.run("export create tank/db --any-host --read-only");
    let mut host = site.host();
    for refusal in [host.write(0, &[2; 512]), host.deallocate(0, MIB)] {
        assert_eq!(refusal.unwrap_err().downcast_ref(), Some(&Status::WRITE_PROTECTED));
    }
    assert_eq!(
        site.initiator(1).logged_in("").call(&sectors(WRITE, 0, 1), &[2; 512]),
        Err(Failed::Check(7, 0x2700))
    );
    assert_eq!(host.read(0, 512).unwrap().bytes(), [1; 512]);
}

#[test]
fn mistaken_change_is_explained_and_changes_nothing() {
    let site = Site::exporting(256 * MIB);
    for (name, text) in [
        ("short", "sesame"),
        ("good", "open sesame, please"),
        ("same", "open sesame, please"),
        ("key", KEYS[0]),
    ] {
        std::fs::write(site.path(name), text).unwrap();
    }
    site.run("volume create tank/My_Logs --size 1MiB");
    assert!(
        site.run(&format!("export create tank/My_Logs --host {HOST_IQN} --secret-file good"))
            .contains(":tank:my-logs")
    );
    site.run("volume create tank/free --size 1MiB");
    let before = site.run("export list --json");
    for (words, reason) in [
        (format!("add-host tank/db {HOST_IQN}"), "--restrict"),
        (format!("add-host tank/My_Logs {HOST_IQN}"), "has a secret"),
        (format!("add-host tank/My_Logs {HOST_IQN} --secret-file short"), "12 to 255 bytes"),
        (format!("add-host tank/My_Logs {HOST_NQN} --secret-file good"), "gen-dhchap-key"),
        (format!("add-host tank/My_Logs {HOST_IQN} --secret-file absent"), "cannot read the secret"),
        (
            format!("add-host tank/db {HOST_IQN} --restrict --secret-file key --target-secret-file same"),
            "must differ",
        ),
        (format!("add-host tank/My_Logs {HOST_NQN} iqn.bad"), "is not an iSCSI name"),
        (format!("remove-host tank/My_Logs {HOST_IQN} {HOST_NQN}"), "does not name the host"),
        ("add-volume tank/db tank/free tank/My_Logs".into(), "is exported already"),
        ("add-volume tank/db tank/free tank/free".into(), "is exported already"),
        ("add-volume tank/db pond/free".into(), "in one pool"),
        ("remove-volume tank/db tank/free".into(), "is not in that export"),
        (format!("create tank/free --any-host --iqn {}", IQN.to_uppercase()), "is in use"),
        (format!("create tank/free --iqn {IQN}2 --host {HOST_NQN}"), "has no NVMe name"),
    ] {
        site.refuses(&format!("export {words}"), reason);
    }
    assert_eq!(site.run("export list --json"), before);
}
