//! Benchmarks of the engine alone, on real reactors and without a network. docs/performance.md gives the methods.

mod cores;
mod crash;
mod rig;

fn main() {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["cores"] => futures::executor::block_on(cores::compare()),
        ["fill", folder, gib] => futures::executor::block_on(crash::fill(folder, gib.parse().unwrap())),
        ["recover", folder] => futures::executor::block_on(crash::recover(folder)),
        ["grow", folder] => futures::executor::block_on(crash::grow(folder)),
        _ => panic!("usage: engine cores | fill FOLDER CACHE-GIB | recover FOLDER | grow FOLDER"),
    }
}
