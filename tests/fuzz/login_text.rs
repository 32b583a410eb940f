#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| tierline_testbed::fuzz::login_text(input));
