//! Checks that each view of a node's health gives the same verdict.

use std::io::Write;
use std::process::{Command, Output, Stdio};

use serde_json::{Value, json};
use tierline::api::types::{Health, HealthState, PoolState, ProblemCode, Status};

use super::health;
use crate::harness::Site;

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

pub struct Expected {
    pub state: HealthState,
    /// Of the pool `tank`.
    pub pool: PoolState,
    /// A problem, its severity and its alert. The state may bring others with it.
    pub problem: Option<(ProblemCode, HealthState, &'static str)>,
}

/// `None` if the program is not installed.
fn run_tool(command: &mut Command, input: &str) -> Option<Output> {
    let spawned = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
    let Ok(mut child) = spawned else {
        let program = command.get_program().display();
        assert!(std::env::var_os("CI").is_none(), "{program} is not on PATH");
        // The test harness would hide what `eprintln!` prints.
        let _ = writeln!(std::io::stderr(), "skipped: the check that needs {program}, which is not on PATH");
        return None;
    };
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&[output.stdout, output.stderr].concat()));
    Some(output)
}

impl Expected {
    pub fn check(&self, site: &Site) {
        let (verdict, exit_code) = health(site);
        self.check_verdict(&verdict);
        assert_eq!(exit_code, Some(self.state as i32));
        self.check_status(site);
        self.check_doctor(site);
        self.check_alerts(site);
    }

    fn check_verdict(&self, health: &Health) {
        let has =
            |code, severity| health.problems.iter().any(|it| (it.code, it.severity) == (code, severity));
        let is_right =
            self.problem.map_or(health.problems.is_empty(), |(code, severity, _)| has(code, severity));
        assert!(is_right && health.state == self.state, "{health:#?}");
        assert!(health.problems.iter().all(|it| !it.message.is_empty() && !it.next_step.is_empty()));
    }

    /// And the banner that the dashboard makes of it.
    fn check_status(&self, site: &Site) {
        let (text, json) = (site.run("status"), site.run("status --json"));
        let status: Status = serde_json::from_str(&json).unwrap();
        self.check_verdict(&status.health);
        let pool = status.pools.iter().find(|pool| pool.name == "tank").unwrap();
        assert_eq!(pool.state, self.pool, "{:#?}", status.health);
        assert!(text.contains(&format!("\nhealth: {}\n", self.state.name())), "{text}");
        // Its message may have a time or a count, which has moved on.
        if let Some(problem) = status.health.problems.iter().find(|it| Some(it.code) == self.code()) {
            assert!(text.contains(&problem.subject) && text.contains(&problem.next_step), "{text}");
        }

        let mut node = Command::new("node");
        let Some(output) = run_tool(node.arg(format!("{ROOT}/tests/interop/banner.js")), &json) else {
            return;
        };
        let banner = String::from_utf8(output.stdout).unwrap();
        let title = ["All is well", "Needs attention", "Needs attention now"][self.state as usize];
        assert_eq!(banner.lines().next(), Some(title));
        assert!(
            status.health.problems.iter().all(|it| banner.contains(&it.message.replace('`', ""))),
            "{banner}"
        );
    }

    fn code(&self) -> Option<ProblemCode> {
        self.problem.map(|(code, ..)| code)
    }

    fn check_doctor(&self, site: &Site) {
        site.sparse("blank", 64 << 20);
        std::fs::write(site.path("empty.toml"), "").unwrap();
        let output = site.output("doctor blank --config empty.toml --json");
        let findings: Vec<Value> = serde_json::from_slice(&output.stdout).unwrap();
        let mut of_health = findings.iter().filter(|finding| !finding["code"].is_null());
        let is_right = match self.problem {
            None => of_health.count() == 0,
            Some((code, severity, _)) => {
                let verdict = if severity == HealthState::Critical { "problem" } else { "warning" };
                of_health.any(|finding| finding["code"] == code.name() && finding["verdict"] == verdict)
            }
        };
        let passes = self.state < HealthState::Critical || self.code() == Some(ProblemCode::NoRedundancy);
        assert!(is_right && output.status.success() == passes, "{findings:#?}");
    }

    /// Has Prometheus evaluate the shipped rules, as if it had scraped the same for a quarter of an hour.
    fn check_alerts(&self, site: &Site) {
        let metrics = site.documented_metrics();
        assert!(metrics.contains(&format!("\ntierline_health_state {}\n", self.state as u8)), "{metrics}");
        if let Some(code) = self.code() {
            let kind = format!("tierline_health_problems{{code=\"{}\"}} ", code.name());
            assert!(metrics.contains(&kind) && !metrics.contains(&format!("{kind}0")), "{metrics}");
        }
        let series: Vec<_> =
            (metrics.lines().filter(|line| line.starts_with("tierline_") && !line.contains("_bucket")))
                .filter_map(|line| line.rsplit_once(' '))
                .map(|(series, value)| json!({ "series": series, "values": format!("{value}x15") }))
                .collect();
        let (query, samples) = match self.problem {
            None => ("ALERTS".into(), json!([])),
            Some((_, severity, alert)) => (
                format!(
                    "max(ALERTS{{alertname='Tierline{alert}',alertstate='firing',severity='{}'}})",
                    severity.name()
                ),
                json!([{ "labels": "{}", "value": 1 }]),
            ),
        };
        let test = json!({
            "rule_files": [format!("{ROOT}/config/prometheus/alerts.yml")],
            "tests": [{
                "interval": "1m",
                "input_series": series,
                "promql_expr_test": [{ "expr": query, "eval_time": "15m", "exp_samples": samples }],
            }],
        });
        std::fs::write(site.path("alerts.yml"), test.to_string()).unwrap();
        run_tool(Command::new("promtool").args(["test", "rules"]).arg(site.path("alerts.yml")), "");
    }
}
