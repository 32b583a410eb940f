//! The metrics of the verdict, and of the disks.

use std::collections::BTreeMap;

use super::families::{Families, Labels, Value};
use tierline_api_types::{DiskStatus, HealthProblem, ProblemCode, SmartState, Status};

fn labels(problem: &HealthProblem) -> Labels<'_> {
    let HealthProblem { code, severity, pool, group, device, volume, peer, .. } = problem;
    let places = [("aggr", pool), ("group", group), ("device", device), ("volume", volume), ("peer", peer)];
    let places = places.into_iter().filter_map(|(label, name)| Some((label, name.as_deref()?)));
    [("code", code.name()), ("severity", severity.name())].into_iter().chain(places).collect()
}

pub fn add(families: &mut Families, status: &Status) {
    let problems = &status.health.problems;
    let state = [(vec![], status.health.state as u64)];
    families.add_numbers("health_state", "0 is ok, 1 warning and 2 critical.", state.into_iter());
    let counts = ProblemCode::ALL.iter().map(|code| {
        (vec![("code", code.name())], problems.iter().filter(|problem| problem.code == *code).count() as u64)
    });
    families.add_numbers("health_problems", "How many problems of the kind there are.", counts);
    let each: BTreeMap<_, _> = problems.iter().map(|problem| (labels(problem), 1)).collect();
    families.add_numbers("health_problem_info", "1 for each problem, with what has it.", each.into_iter());
    add_disks(families, status);
}

fn add_disks(families: &mut Families, status: &Status) {
    // Devices in memory may share a name, and no two metrics may share their labels.
    let devices: BTreeMap<Labels<'_>, _> = (status.pools.iter())
        .flat_map(|pool| pool.devices().map(|it| (vec![("aggr", &*pool.name), ("device", &*it.name)], it)))
        .collect();
    let errors = devices.iter().flat_map(|(labels, it)| {
        [("read", it.read_errors), ("write", it.write_errors), ("checksum", it.checksum_errors)]
            .map(|(kind, count)| ([&labels[..], &[("kind", kind)]].concat(), count))
    });
    families.add_numbers(
        "disk_errors_total",
        "Errors since they were last cleared, across restarts.",
        errors,
    );

    let of_cache =
        status.node_cache_devices.iter().map(|it| (vec![("aggr", ""), ("device", &*it.name)], &it.disk));
    let disks: BTreeMap<_, _> =
        devices.into_iter().map(|(labels, it)| (labels, &it.disk)).chain(of_cache).collect();
    let identities = disks.iter().map(|(labels, disk)| {
        let names = [("model", &disk.model), ("serial", &disk.serial)];
        ([&labels[..], &names.map(|(label, name)| (label, name.as_deref().unwrap_or("")))].concat(), 1)
    });
    families.add_numbers("disk_info", "1, with its model and serial number.", identities);
    let mut add = |name, help, figure: fn(&DiskStatus) -> Option<f64>| {
        let known = disks.iter().filter_map(|(labels, disk)| Some((labels.clone(), figure(disk)?)));
        let (labels, figures): (Vec<_>, Vec<_>) = known.unzip();
        families.add(
            "disk_",
            &[(name, help, |it: &f64| Value::Number(*it))],
            labels.into_iter().zip(&figures),
        );
    };
    add("size_bytes", "Its size.", |disk| Some(disk.size_bytes? as f64));
    add("smart_passed", "0 if it predicts its own failure.", |disk| {
        (disk.smart != SmartState::Unknown).then_some(f64::from(disk.smart == SmartState::Passed))
    });
    add("temperature_celsius", "Its temperature.", |disk| disk.temperature_celsius.map(f64::from));
    add("wear_ratio", "The share of its rated endurance that is used.", |disk| {
        Some(f64::from(disk.wear_percent?) / 100.0)
    });
}
