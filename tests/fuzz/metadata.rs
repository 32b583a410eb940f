#![no_main]

#[path = "../simulation/frozen/damage.rs"]
mod damage;
#[expect(dead_code, reason = "it is the simulation's")]
#[path = "../simulation/frozen/image.rs"]
mod image;
#[expect(dead_code, reason = "it is the simulation's")]
#[path = "../simulation/rig.rs"]
mod rig;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let _ = damage::exercise(input);
});
