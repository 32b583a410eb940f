//! Schedules, streams and replicas.

mod link;
mod replicas;
mod schedules;
mod streams;

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().unwrap())
}
