#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| tierline_format::stream::exercise(input));
