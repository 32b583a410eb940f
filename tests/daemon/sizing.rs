//! `simulate` and `analyze`.

use serde_json::Value;

use crate::harness::{MIB, Site};

/// Writes a trace of reads that are spread evenly over `blocks`, so a cache of half of them gets half.
fn write_trace(site: &Site, name: &str, blocks: u64, reads: u64) {
    let mut rng = fastrand::Rng::with_seed(1);
    let rows =
        (0..reads).map(|time| format!("{},web,0,Read,{},4096,0\n", time * 1000, rng.u64(..blocks) * 4096));
    std::fs::write(site.path(name), rows.collect::<String>()).unwrap();
}

fn json(site: &Site, words: &str) -> Value {
    serde_json::from_str(&site.run(&format!("{words} --json"))).unwrap()
}

fn hit_percents(report: &Value) -> Vec<f64> {
    report["curve"].as_array().unwrap().iter().map(|point| point["hit_percent"].as_f64().unwrap()).collect()
}

#[test]
fn eviction_only_counts_every_block_that_a_request_touches() {
    let site = Site::new();
    // Blocks 0 and 1; 1; 2, which evicts 0; 0, which evicts 1; 2.
    let rows = ["Read,3584,1024", "Write,4096,512", "Read,8192,4096", "Read,0,4096", "Write,8192,4096"];
    std::fs::write(site.path("t"), rows.map(|row| format!("0,web,0,{row},0\n")).concat()).unwrap();
    let report = json(&site, "simulate t --algorithm LRU --cache-size 8KiB --eviction-only");
    assert!((report["hit_percent"].as_f64().unwrap() - 100.0 / 3.0).abs() < 1e-9, "{report}");
}

#[test]
fn simulate_draws_a_curve_and_keeps_the_trace_s_name_as_text() {
    let site = Site::new();
    write_trace(&site, "<b>&.csv", 16_384, 100_000);
    let text = site.run("simulate <b>&.csv --html report.html");
    assert!(text.contains("█") && text.contains("Recommended: 64.0 MiB"), "{text}");
    let page = std::fs::read_to_string(site.path("report.html")).unwrap();
    assert!(page.contains("<h1>Cache sizing: &lt;b&gt;&amp;.csv</h1>") && page.contains("<polyline"));
    assert!(["<b>", "<script", "http", "src=", "href="].iter().all(|text| !page.contains(text)));

    std::fs::write(site.path("bad"), "0,web,0,Read,0,512,0\n1,web,0,Read,x,512,0\n").unwrap();
    for (words, reason) in [
        ("simulate bad", "bad, line 2: \"x\" is not a number"),
        ("simulate absent", "cannot read absent"),
        ("simulate bad --html ./bad", "names the trace itself"),
        ("simulate bad --algorithm lru", "needs --eviction-only"),
        ("simulate bad --cache-size 100", "write it with a unit"),
    ] {
        site.refuses(words, reason);
    }
}

#[test]
fn size_far_beyond_a_workload_gets_the_figures_of_the_first_that_holds_it() {
    let site = Site::new();
    write_trace(&site, "t", 1024, 10_000);
    let report = json(&site, "simulate t --cache-size 16MiB,1PiB");
    assert!(
        hit_percents(&report)[0] > 80.0 && hit_percents(&report)[1] == hit_percents(&report)[0],
        "{report}"
    );
}

#[test]
fn read_is_no_hit_if_only_a_part_of_it_is_cached() {
    let site = Site::new();
    let rows = [61_440, 0, 61_440, 0, 61_440].into_iter().zip([4096, 512, 8192, 8192, 8192]);
    let rows = rows.map(|(offset, len)| format!("0,web,0,Read,{offset},{len},0\n"));
    std::fs::write(site.path("t"), rows.collect::<String>()).unwrap();
    assert_eq!(hit_percents(&json(&site, "simulate t --cache-size 16MiB")), [20.0]);
}

#[test]
fn simulate_and_analyze_predict_what_the_daemon_counts() {
    let mut site = Site::new();
    site.start("--memory-cache 0");
    site.export("--hdd malloc:256MiB --cache malloc:40MiB");
    write_trace(&site, "t", 16_384, 80_000);
    site.bench("--pattern sequential --read-percent 0 --block-size 1MiB --requests 64");
    let size = site.status().pools[0].stats.ssd_size_bytes;

    site.refuses("analyze show tank", "use `tierline analyze start tank`");
    site.refuses("analyze start tank --cache-size 1MiB", "from 4 MiB up");
    site.run(&format!("analyze start tank --cache-size {size},256MiB"));
    site.refuses("analyze start tank", "is being analyzed");
    site.bench("--trace t --depth 8");
    assert!(site.run("analyze show tank --html report.html").contains("80000 requests"));
    assert!(site.path("report.html").exists());
    let analyzed = json(&site, "analyze stop tank");
    site.refuses("analyze stop tank", "is not being analyzed");

    let counted = site.status().pools[0].stats.read_ops_replaced as f64 / 800.0;
    let simulated = hit_percents(&json(&site, &format!("simulate t --cache-size {size},256MiB")));
    assert!(counted > 30.0 && (simulated[0] - counted).abs() < 2.0, "{simulated:?} and {counted}");
    assert_eq!(analyzed["read_bytes"], 80_000 * 4096);
    assert_eq!(analyzed["recommended_bytes"], 256 * MIB);
    // A sample of this small a volume has 128 pages, give or take 11.
    let errors =
        hit_percents(&analyzed).into_iter().zip(simulated).map(|(analyzed, simulated)| analyzed - simulated);
    assert!(errors.map(f64::abs).all(|error| error < 10.0), "{analyzed}");
}
