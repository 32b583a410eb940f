#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| tierline_engine::remote::wire::exercise(input));
