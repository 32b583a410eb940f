//! `tierline tiering`.

use rustix::process::Signal;
use tierline_policies::tiering::State;

use crate::harness::{MIB, Site, eventually};

#[test]
fn volume_follows_its_policy_to_a_new_tier_and_status_and_metrics_say_so() {
    let mut site = Site::exporting(256 * MIB);
    let mut host = site.host();
    (0..8).for_each(|chunk| host.write(chunk * MIB, &[7; 65536]).unwrap());
    // What is still in the write cache would not have to be moved.
    eventually(|| (site.status().pools[0].stats.ssd_write_cached_bytes == 0).then_some(()));
    site.refuses("tiering start tank", "nowhere to go");
    site.refuses("tiering set tank --window 17-01", "write it as 17:00");
    site.run("tiering set tank --days none --rate low");
    site.sparse("flash", 128 * MIB);
    site.run("pool grow tank --tier flash --hdd flash");
    site.run("volume set tank/db --tiering-policy highest");
    site.refuses("tiering pause tank", "is not started");

    let report = site.run("tiering start tank --rate high --for 1h --wait");
    assert!(
        report.starts_with("Relocation in tank is completed. It runs only by hand, at the rate low."),
        "{report}"
    );
    assert_eq!(
        Vec::from_iter(report.lines().last().unwrap().split_whitespace()),
        ["tank/db", "highest", "512.0", "KiB", "100%", "0%"]
    );
    let metrics = site.documented_metrics();
    for line in [
        r#"relocation_moved_bytes_total{aggr="tank",direction="up"} 524288"#,
        r#"relocation_state{aggr="tank",state="completed"} 1"#,
        r#"tier_used_bytes{aggr="tank",tier="capacity"} 0"#,
        r#"volume_tier_bytes{aggr="tank",volume="db",tier="flash"} 524288"#,
    ] {
        assert!(metrics.contains(line), "{line}");
    }

    site.signal(Signal::KILL);
    site.start("");
    assert_eq!(site.host().read(7 * MIB, 65536).unwrap().bytes(), [7; 65536]);
    assert_eq!(site.status().pools[0].tiering.state, State::Completed);
    let changed = site.run("tiering set tank --days sat,Sun --window 22:00-6:00");
    assert!(changed.contains("on sat,sun from 22:00 to 06:00"), "{changed}");
}
